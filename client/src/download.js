// Fetches documents with their history and attachments.
import { attachmentPath } from './address.js';
import { ignore } from './async.js';
import { NodeBuffer, attachmentBytes, batchesOf, halves } from './batches.js';
import { listStubs } from './lazy-files.js';
import { base64, makesBlobs } from './platform.js';
import { keyOf, revisionOf } from './revisions.js';
import { unlessMissing } from './storage.js';
/** @import { Doc, Failure, Link, Revision } from './types.js' */

/** The bytes of attachments that are held in memory at once, unless one document has more. */
const ATTACHMENT_BATCH = 4 << 20;

/**
 * Fetches the documents now, and their attachments as the caller iterates.
 * @param {Link} link
 * @param {Revision[]} revisions
 * @param {Set<string>} present The ids that the device has some revision of.
 * @returns {Promise<AsyncIterable<Doc[]>>} Batches that are ready for bulkDocs.
 */
export async function fetchDocuments(link, revisions, present) {
  const docs = await bulkGet(link, revisions);
  return (async function* () {
    for (const batch of batchesOf(docs, ATTACHMENT_BATCH, link.skipsFiles ? () => 0 : attachmentBytes)) yield withAttachments(link, batch, present);
  })();
}

/**
 * Asks for no documents, so that a browser has made its preflight by the time that the changes are listed.
 * @param {Link} link
 */
export function preflightDownloads(link) {
  if (globalThis.location) postBulkGet(link, []).catch(ignore);
}

/**
 * @param {Link} link
 * @param {Revision[]} docs
 */
const postBulkGet = ({ http, path, signal }, docs, query = 'latest=true') => http.json(`${path}/_bulk_get?revs=true&${query}`, { body: { docs }, signal, large: true });

/**
 * @param {Link} link
 * @param {Revision[]} revisions
 * @param {string} [query]
 * @returns {Promise<Doc[]>}
 */
async function bulkGet(link, revisions, query) {
  if (!revisions.length) return [];
  /** @type {{ docs: { ok?: Doc, error?: { id: string, reason: string } }[] }[]} */
  let results;
  try {
    ({ results } = await postBulkGet(link, revisions, query));
  } catch (error) {
    if (/** @type {Failure} */ (error).status !== 413 || revisions.length === 1) throw error;
    return (await Promise.all(halves(revisions).map((half) => bulkGet(link, half, query)))).flat();
  }
  const docs = results.flatMap((result) => result.docs).map(({ ok, error }) => {
    if (ok) return ok;
    // It has changed since it was listed. To skip it could lose it, so the sync lists the changes again.
    throw Object.assign(new Error(`could not fetch ${error?.id}: ${error?.reason}`), { name: 'interrupted' });
  });
  // Two listed revisions can lead to the same latest one.
  return [...new Map(docs.map((doc) => [keyOf(revisionOf(doc)), doc])).values()];
}

/**
 * From another origin each new URL costs a preflight, so small attachments come in one _bulk_get.
 * @param {Link} link
 * @param {Doc[]} docs
 * @param {Set<string>} present
 */
export async function withAttachments(link, docs, present) {
  const [ready, inline] = /** @type {Doc[][]} */ ([[], []]);
  for (const doc of docs) {
    const names = Object.keys(doc._attachments ?? {});
    const before = names.length && present.has(doc._id) ? await link.local.get(doc._id).catch(unlessMissing) : undefined;
    // PouchDB takes the stub of an attachment that it has.
    const changed = names.filter((name) => doc._attachments[name].digest !== before?._attachments?.[name]?.digest);
    if (link.skipsFiles && !doc._id.startsWith('_design/')) {
      ready.push(listStubs(doc, changed));
      continue;
    }
    if (changed.length && changed.length === names.length && attachmentBytes(doc) <= ATTACHMENT_BATCH) {
      inline.push(doc);
      continue;
    }
    for (const name of changed) doc._attachments[name] = await fetchAttachment(link, doc, name);
    ready.push(doc);
  }
  return [...ready, ...(await bulkGet(link, inline.map(revisionOf), 'attachments=true'))];
}

/**
 * @param {Link} link
 * @param {Doc} doc
 * @param {string} name
 */
async function fetchAttachment({ http, path, signal }, doc, name) {
  const chunks = await http.bytes(path + attachmentPath(doc, name), signal);
  const { content_type, revpos } = doc._attachments[name];
  if (!makesBlobs()) return { content_type, revpos, data: base64(chunks) };
  return { content_type, revpos, data: NodeBuffer ? NodeBuffer.concat(chunks) : new Blob(chunks, { type: content_type }) };
}
