// Signed requests to the server.
import { childOf, sleep, throwIfAborted } from './async.js';
/** @import { Tokens } from './tokens.js' */
/** @import { Failure } from './types.js' */

/** A connection can die without a word, so one that is silent for this long is given up. */
const SILENCE = 120_000;
/** An upload shows no progress, so it gets the time that this many bytes a millisecond would need. */
const SLOWEST_UPLOAD = 2;
/** A body of more characters than this is worth compressing. */
const LARGE_BODY = 64 << 10;

/**
 * @typedef {object} Request
 * @property {AbortSignal} signal
 * @property {string} [method] With a body, the default is POST.
 * @property {unknown} [body]
 * @property {Record<string, string>} [headers]
 * @property {boolean} [compress] Whether the route takes a body in gzip.
 * @property {boolean} [binary] Whether the reply is handed over as bytes, and not as text.
 * @property {boolean} [large] Whether the reply may take minutes.
 * @property {number} [silence]
 */

export class Http {
  /** Whether replies can be read as they arrive, which the first one shows. In React Native they cannot. */
  streams = false;
  /** The time for a large reply that shows no progress. It grows whenever it was too short. */
  #wholeReplyTime = SILENCE;
  #tokens;
  /** The time before which the server has asked to hear nothing from this user. */
  #notBefore = 0;

  /**
   * @param {string} url
   * @param {Tokens} tokens
   */
  constructor(url, tokens) {
    this.url = url;
    this.#tokens = tokens;
  }

  /**
   * Sends a request until it gets past the rate limit, and once more with a new token after a 401.
   * @param {(credentials: Record<string, string>) => Promise<Response>} attempt
   * @param {AbortSignal} signal
   */
  async send(attempt, signal) {
    for (let refused; ; ) {
      while (Date.now() < this.#notBefore && !signal.aborted) await sleep(this.#notBefore - Date.now(), signal);
      throwIfAborted(signal);
      const token = await this.#tokens.get(refused);
      const response = await attempt(await this.#tokens.headers(token));
      if (response.status === 403) await this.#tokens.identify(token);
      if (response.status === 429) this.#notBefore = Math.max(this.#notBefore, Date.now() + (retryAfter(response) || 1000));
      else if (response.status === 401 && !refused) refused = token;
      else return response;
      await response.text(); // Frees the connection.
    }
  }

  /**
   * Hands over a successful reply's body as it arrives, and throws for any other.
   * @param {string} path
   * @param {Request} request
   * @param {(part: any) => void} take
   */
  async stream(path, { body, method = body ? 'POST' : 'GET', signal, silence = SILENCE, headers, compress, binary, large }, take) {
    const text = JSON.stringify(body);
    const zipped = compress && this.streams && text.length > LARGE_BODY && globalThis.CompressionStream && (await gzip(text));
    const exchange = childOf(signal);
    /** @type {ReturnType<typeof setTimeout> | undefined} */
    let timer;
    if (large && !this.streams) silence = this.#wholeReplyTime;
    const allow = (/** @type {number} */ milliseconds) => {
      clearTimeout(timer);
      timer = setTimeout(() => {
        if (large) this.#wholeReplyTime = Math.min(2 * silence, 32 * SILENCE);
        exchange.abort(unreachable(this.url, 'it has stopped answering'));
      }, milliseconds);
    };
    const failed = (/** @type {unknown} */ cause) => {
      throwIfAborted(exchange.signal);
      // A browser does not tell a page which of the two it was.
      throw unreachable(this.url, 'check that it is running, and that its --cors-origin allows this page', cause);
    };
    /**
     * @param {BodyInit} content
     * @param {object} [more] Headers.
     */
    const send = (content, more) => this.send((credentials) => {
      allow(silence + (text?.length ?? 0) / SLOWEST_UPLOAD);
      const all = { ...credentials, accept: 'application/json', 'content-type': 'application/json', ...headers, ...more };
      return fetch(this.url + path, { method, body: content, headers: all, signal: exchange.signal }).catch(failed);
    }, exchange.signal);
    try {
      let response = await (zipped ? send(zipped, { 'content-encoding': 'gzip' }) : send(text));
      // A proxy on the way may refuse gzip, or spoil it.
      if (zipped && [400, 415].includes(response.status)) response = await send(text);
      if (!response.ok) throw await replyError(response);
      const reader = globalThis.TextDecoder && response.body?.getReader?.();
      if (!reader) return take(binary ? new Uint8Array(await response.arrayBuffer().catch(failed)) : await response.text().catch(failed));
      this.streams = true;
      for (const decoder = new TextDecoder(); ; ) {
        allow(silence);
        const { done, value } = await reader.read().catch(failed);
        if (done) break;
        take(binary ? value : decoder.decode(value, { stream: true }));
      }
    } finally {
      clearTimeout(timer);
      exchange.abort();
    }
  }

  /**
   * @param {string} path
   * @param {Request} request
   * @returns {Promise<any>}
   */
  async json(path, request) {
    let text = '';
    await this.stream(path, request, (part) => (text += part));
    return JSON.parse(text || 'null');
  }

  /**
   * @param {string} path
   * @param {AbortSignal} signal
   */
  async bytes(path, signal) {
    /** @type {Uint8Array<ArrayBuffer>[]} */
    const chunks = [];
    await this.stream(path, { signal, binary: true, large: true }, (chunk) => chunks.push(chunk));
    return chunks;
  }
}

/** @param {string} text */
const gzip = (text) => new Response(new Blob([text]).stream().pipeThrough(new CompressionStream('gzip'))).arrayBuffer();

/**
 * @param {string} url
 * @param {string} advice
 * @param {unknown} [cause]
 */
export const unreachable = (url, advice, cause) => Object.assign(new Error(`Cannot reach ${url}: ${advice}`, { cause }), { name: 'unreachable' });

/**
 * Retry-After in milliseconds, or 0. It holds either seconds or a date.
 * @param {Response} response
 */
export function retryAfter(response) {
  const value = response.headers.get('retry-after') ?? '';
  return Math.max(Number(value) * 1000 || Date.parse(value) - Date.now() || 0, 0);
}

/**
 * An error reply as PouchDB would throw it. The reply of a proxy on the way may not be JSON.
 * @param {Response} response
 */
export async function replyError(response) {
  const body = await response.json().catch(() => null);
  return Object.assign(serverError({ ...body, status: response.status }), { retryAfter: retryAfter(response) });
}

/**
 * @param {{ status: number, error?: string, reason?: string }} reply
 * @returns {Failure}
 */
export const serverError = ({ status, error = 'http_error', reason = `the server answered ${status}` }) =>
  Object.assign(new Error(reason), { name: error, reason, status });

/**
 * Whether an error is likely to pass without anybody's doing.
 * @param {Failure} error
 */
export const isPassing = ({ name, status = 0 }) => ['unreachable', 'no_token', 'interrupted', 'subset_ended'].includes(name) || [408, 429, 502, 503, 504].includes(status);
