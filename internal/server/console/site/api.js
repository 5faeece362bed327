// Calls to the server, and the token that signs them. api/openapi.yaml describes the shapes.

/**
 * @typedef {{ id: string, name: string | null, username: string | null, email: string | null, emailVerified: boolean,
 *   roles: string[], administrator: boolean, suspended: boolean, deleted: boolean, deletedAt?: string, purged: boolean,
 *   lastSeenAt?: string, createdAt: string }} User
 * @typedef {User & { principalId: string, issuer: string | null, hasPassword: boolean, activeTenantId: string,
 *   attributes: Record<string, unknown>, externalId?: { scope: string, id: string },
 *   tenants: { id: string, name: string, role: string, joinedAt: string }[] }} UserDetail
 * @typedef {{ id: string, rev: string, name: string, personal: boolean, applicationId: string, ownerId: string, ownerName: string | null,
 *   memberCount: number, metadata: object, deleted: boolean, deletedAt?: string, createdAt: string }} Tenant
 * @typedef {{ key: string, type: string }} Definition
 * @typedef {{ token: string, id: string, name: string }} Session
 * @typedef {{ parse?: ((text: string) => unknown) | 'file', ifMatch?: string, ifNew?: boolean }} CallOptions
 *   The server refuses the write with 412 unless what it replaces has the tag `ifMatch`, or with `ifNew` does not exist.
 */

/** The server's root, which is below --base-path if it has one. */
const root = new URL('..', import.meta.url).href.slice(0, -1);
const storageKey = `couchgate-console/1/${root}`;
const TIMEOUT = 30_000;

export class ApiError extends Error {
  /**
   * @param {number} status 0 if there was no answer.
   * @param {string} message
   */
  constructor(status, message) {
    super(message.replace(/^[a-z]+ /, (word) => word[0].toUpperCase() + word.slice(1)));
    this.status = status;
  }
}

/** 32 hexadecimal digits. Browsers have crypto.randomUUID only on HTTPS. */
export const randomId = () => Array.from(crypto.getRandomValues(new Uint8Array(16)), (byte) => byte.toString(16).padStart(2, '0')).join('');

/** @returns {Session | null} It lasts as long as the tab. */
export const session = () => JSON.parse(sessionStorage.getItem(storageKey) ?? 'null');

/**
 * @param {Session | null} next
 * @param {string} [why] Told to whoever did not ask to be signed out.
 */
export function setSession(next, why) {
  sessionStorage.setItem(storageKey, JSON.stringify(next));
  dispatchEvent(new CustomEvent('session', { detail: why }));
}

/**
 * A template tag that escapes each id in a path.
 * @param {TemplateStringsArray} parts
 * @param {...string} ids
 */
export const path = (parts, ...ids) => String.raw(parts, ...ids.map(encodeURIComponent));

/**
 * @param {string} method
 * @param {string} target
 * @param {CallOptions & { body?: unknown, token?: string }} options A body that is a Blob is sent as it is.
 * @returns {Promise<any>}
 */
export async function request(method, target, { body, token, parse = JSON.parse, ifMatch, ifNew }) {
  const file = body instanceof Blob ? body : undefined;
  const headers = new Headers({ Accept: parse === 'file' ? '*/*' : 'application/json' });
  if (token) headers.set('Authorization', `Bearer ${token}`);
  if (ifMatch) headers.set('If-Match', `"${ifMatch}"`);
  if (ifNew) headers.set('If-None-Match', '*');
  if (body !== undefined) headers.set('Content-Type', file ? file.type || 'application/octet-stream' : 'application/json');
  const signal = file || parse === 'file' ? undefined : AbortSignal.timeout(TIMEOUT); // A file takes as long as its size needs.
  let response, reply;
  try {
    response = await fetch(root + target, { method, headers, body: file ?? JSON.stringify(body), cache: 'no-store', signal });
    if (parse === 'file' && response.ok) return await response.blob();
    const isJSON = response.headers.get('Content-Type')?.includes('json') && response.status !== 204;
    reply = isJSON ? (parse === 'file' ? JSON.parse : parse)(await response.text()) : null;
  } catch {
    throw new ApiError(0, 'The server cannot be reached.');
  }
  if (!response.ok) throw new ApiError(response.status, reasonOf(reply) ?? `The server answered with status ${response.status}.`);
  return reply;
}

/**
 * @param {any} reply An error in any of the API's envelopes.
 * @returns {string | undefined}
 */
function reasonOf(reply) {
  const error = reply?.error?.message ? reply.error : reply;
  /** @type {{ key: string, reason: string }[] | undefined} */
  const invalid = error?.details?.invalidAttributes;
  return invalid?.map(({ key, reason }) => `${key}: ${reason}`).join('; ') || (error?.reason ?? error?.message);
}

/**
 * Calls as the administrator who is signed in, and signs them out once their token is refused.
 * @param {string} method
 * @param {string} target
 * @param {unknown} [body]
 * @param {CallOptions} [options]
 */
export async function call(method, target, body, options) {
  const token = session()?.token;
  try {
    return await request(method, target, { ...options, body, token });
  } catch (error) {
    if (error instanceof ApiError && token && token === session()?.token) {
      if (error.status === 401) setSession(null, `Your session has ended. ${error.message}`);
      if (error.status === 403 && method === 'GET' && target.startsWith('/api/v1/admin/')) {
        setSession(null, 'You are no longer an administrator.');
      }
    }
    throw error;
  }
}

/**
 * For `catch`: gives the store's "Document update conflict" the words of the task at hand.
 * @param {string} message
 * @returns {(error: ApiError) => never}
 */
export const onConflict = (message) => (error) => {
  throw error.status === 409 ? new ApiError(409, message) : error;
};

/** @param {string} target A route that wraps its answer in `data`. */
export const data = async (target) => (await call('GET', target)).data;

/**
 * @param {string} target
 * @returns {Promise<Blob>}
 */
export const download = (target) => call('GET', target, undefined, { parse: 'file' });
