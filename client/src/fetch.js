// gate.fetch: for an app's own requests, and for replications by PouchDB or RxDB.
import { backOff, childOf, sleep } from './async.js';
import { isPassing, replyError, retryAfter, unreachable } from './http.js';
import { NodeBuffer, halves } from './batches.js';
import { needStandardUrl } from './platform.js';
/** @import { Http } from './http.js' */
/** @import { Failure } from './types.js' */

/** POSTs that change nothing. */
const QUERY = /\/(_all_docs|_bulk_get|_changes|_find|_revs_diff)$/;
/** What follows a database's path in an attachment's. */
const ATTACHMENT = /^(_design\/[^/]+|[^_/][^/]*)\/[^_/]/;

/**
 * @param {Http} http
 * @param {AbortSignal} closed
 * @returns {typeof fetch}
 */
export function signedFetch(http, closed) {
  return async (input, init = {}) => {
    needStandardUrl();
    const request = input instanceof Request ? input : undefined;
    const given = request?.url ?? String(input);
    const url = new URL(given[0] === '/' ? http.url + given : given);
    // PouchDB asks the root for the server's id.
    if (!`${url.origin}${url.pathname}/`.startsWith(`${http.url}/`)) throw new TypeError(`gate.fetch signs requests to ${http.url} only`);
    const path = `${url.origin}${url.pathname}`.slice(http.url.length);
    const method = (init.method ?? request?.method ?? 'GET').toUpperCase();
    const headers = Object.fromEntries(new Headers(init.headers ?? request?.headers));
    let body = init.body ?? request?.body;
    if (request && body === undefined && method !== 'GET' && method !== 'HEAD') body = await request.blob(); // React Native's Request has no body.
    if (globalThis.ReadableStream && body instanceof ReadableStream) body = await new Response(body).blob(); // A stream could be sent only once.
    const signal = init.signal ?? request?.signal;
    const replicated = path.endsWith('/_bulk_docs') && typeof body === 'string' ? replicatedDocs(body) : undefined;
    // Any other request may have been carried out although its reply was lost.
    const repeatable = method === 'GET' || method === 'HEAD' || QUERY.test(path) || Boolean(replicated);

    /** @param {typeof body} content */
    async function send(content) {
      const waiting = childOf(closed, signal);
      try {
        for (let failures = 0; ; failures++) {
          let asked = 0;
          try {
            const response = await http.send((credentials) => {
              const sent = fetch(url, { ...init, method, body: content, signal, headers: { ...headers, ...credentials } });
              return sent.catch((cause) => Promise.reject(signal?.aborted ? cause : unreachable(http.url, cause.message, cause)));
            }, waiting.signal);
            if (!repeatable || !isPassing({ name: '', message: '', status: response.status })) return response;
            asked = retryAfter(response);
            await response.body?.cancel();
          } catch (error) {
            if (!repeatable || waiting.signal.aborted || !isPassing(/** @type {Failure} */ (error))) throw error;
          }
          await sleep(Math.max(asked, backOff(failures)), waiting.signal);
        }
      } finally {
        waiting.abort();
      }
    }

    // RxDB's first wait is from now. Sent again after an outage, that would skip what was written meanwhile.
    if (method === 'GET' && path.endsWith('/_changes') && url.searchParams.get('since') === 'now' && url.searchParams.has('feed')) {
      const { last_seq } = await (await signedFetch(http, closed)(`${path}?since=now`, { signal })).json();
      url.searchParams.set('since', last_seq);
    }
    const response = await send(body);
    if (response.status === 413 && replicated) {
      await response.body?.cancel();
      return jsonReply(await pushInHalves(replicated, send), 201);
    }
    if (response.ok || response.status === 304) return withBuffer(response);
    if (path.endsWith('/_bulk_get') && typeof body === 'string') return failEachDocument(body, await replyError(response));
    // PouchDB would store this reply as the attachment, and RxDB would end its live pull.
    const subpath = /^(?:\/t\/[^/]+)?\/(?!api\/|users\/)[a-z][^/]*\/(.*)/.exec(path)?.[1] ?? '';
    if (path.endsWith('/_changes') || (method === 'GET' && ATTACHMENT.test(subpath))) throw await replyError(response);
    return withBuffer(response);
  };
}

/**
 * The documents of a replicator's _bulk_docs.
 * @param {string} body
 * @returns {{ _id: string, _rev: string }[] | undefined}
 */
function replicatedDocs(body) {
  try {
    const { docs, new_edits } = JSON.parse(body);
    return new_edits === false ? docs : undefined;
  } catch {
    return undefined; // The server will say what is wrong with it.
  }
}

/**
 * Sends a batch that was too large as two. A single document is denied, so that the rest can go on.
 * @param {{ _id: string, _rev: string }[]} docs
 * @param {(body: string) => Promise<Response>} send
 * @returns {Promise<object[]>} The rows of the replies.
 */
async function pushInHalves(docs, send) {
  const rows = [];
  for (const half of halves(docs)) {
    const response = await send(JSON.stringify({ docs: half, new_edits: false }));
    if (response.ok) {
      rows.push(...(await response.json()));
      continue;
    }
    const error = await replyError(response);
    if (error.status !== 413) throw error;
    if (half.length > 1) rows.push(...(await pushInHalves(half, send)));
    else rows.push({ id: half[0]._id, rev: half[0]._rev, error: 'forbidden', reason: error.message });
  }
  return rows;
}

/**
 * After one failed _bulk_get, PouchDB fetches documents singly for good. Failed rows only make it try again.
 * @param {string} body
 * @param {Failure} failure
 */
function failEachDocument(body, { name: error, message: reason }) {
  /** @type {{ docs: { id: string, rev: string }[] }} */
  const { docs } = JSON.parse(body);
  return jsonReply({ results: docs.map(({ id, rev }) => ({ id, docs: [{ error: { id, rev, error, reason } }] })) });
}

/**
 * React Native lacks Response.json.
 * @param {unknown} value
 */
const jsonReply = (value, status = 200) => new Response(JSON.stringify(value), { status, headers: { 'content-type': 'application/json' } });

/**
 * In Node, PouchDB reads an attachment with this method of node-fetch's, and cannot store a Blob.
 * @param {Response} response
 */
function withBuffer(response) {
  return NodeBuffer ? Object.assign(response, { buffer: async () => NodeBuffer.from(await response.arrayBuffer()) }) : response;
}
