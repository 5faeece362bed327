// URLs of attachments, for an <img> and its like.
import { PROFILE, pathOf } from './address.js';
import { cachedFile } from './lazy-files.js';
import { base64, fromBase64, makesBlobs } from './platform.js';
import { liveDocuments, unlessMissing } from './storage.js';
/** @import { Address, Context, Local } from './types.js' */

/** Types that a browser shows without running script. */
const PASSIVE_TYPE = /^((image|audio|video)\/[\w.-]+|application\/pdf|text\/plain) *(;[^,]*)?$/i;

/**
 * A blob: URL has the app's origin, so a teammate's HTML or SVG would run as the app when opened in a tab.
 * An SVG therefore gets a data: URL, which has no origin, and other active types become downloads.
 * @param {Context} context
 * @param {{ address: Address, local: Local, cacheSize: number }} database
 * @param {string} id
 * @param {string} name
 */
export async function localUrl(context, database, id, name) {
  const doc = await database.local.get(id).catch(unlessMissing);
  const type = (doc?._attachments?.[name] ?? doc?.lazyAttachments?.[name])?.content_type;
  if (type === undefined) return undefined;
  const read = doc._attachments?.[name] ? database.local.getAttachment(id, name, { rev: doc._rev }) : cachedFile(context, database, doc, name);
  const content = /** @type {Blob | Uint8Array | string | undefined} */ (await read);
  if (content === undefined) return undefined;
  const isSvg = /^image\/svg\+xml/i.test(type);
  const safeType = PASSIVE_TYPE.test(type) ? type : 'application/octet-stream';
  if (isSvg || !makesBlobs()) {
    const text = typeof content === 'string' ? content : base64([ArrayBuffer.isView(content) ? content : new Uint8Array(await new Response(content).arrayBuffer())]);
    return { url: `data:${isSvg ? 'image/svg+xml' : safeType.split(/[ ;]/)[0]};base64,${text}`, release() {} };
  }
  const url = URL.createObjectURL(new Blob([typeof content === 'string' ? fromBase64(content) : /** @type {Blob} */ (content)], { type: safeType }));
  return { url, release: () => URL.revokeObjectURL(url) };
}

/**
 * @param {Context} context
 * @param {Address} address
 * @param {{ id: string, attachment: string, ttl?: number }} body
 * @returns {Promise<string>}
 */
export async function signUrl({ http, storage, closed: signal }, { database, tenant }, body) {
  // A shared database can be reached through any of the user's tenants.
  tenant ??= ((await liveDocuments(storage.open(PROFILE)))[0] ?? (await http.json('/__users/me', { signal }))).personalTenantId;
  const { url } = await http.json(`${pathOf({ database, tenant })}/_sign`, { body, signal });
  // Behind a proxy, the server may not know the address under which it was reached.
  return `${http.url}/__attachment${url.slice(url.indexOf('?'))}`;
}
