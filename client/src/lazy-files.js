// Attachments that stay on the server until they are asked for, and the cache that then holds them.
//
// PouchDB refuses the stub of a file that it lacks. So the pull moves such stubs to the field lazyAttachments,
// and the push moves them back. The server takes a stub to mean that the file is unchanged.
import { attachmentPath, documentPath, pathOf } from './address.js';
import { base64 } from './platform.js';
import { readRecord, unlessMissing, updateRecord } from './storage.js';
/** @import { Address, Context, Doc, Local } from './types.js' */

/** Holds `files`, the one that was used longest ago first. The content of each is a _local document, which leaves no trace when removed. */
const RECORD = '_local/couchgate-files';
/** Bounds that record. */
const MAX_FILES = 5000;

/** @typedef {{ key: string, id: string, length: number }} CachedFile */

/**
 * @param {Doc} doc As the server has it.
 * @param {string[]} [names] The files that the device lacks. The default is all stubs.
 * @returns {Doc}
 */
export function listStubs({ _attachments, lazyAttachments, ...doc }, names) {
  for (const [name, file] of Object.entries(_attachments ?? {})) {
    const { content_type, length, digest, stub } = file;
    if (names?.includes(name) ?? stub) (doc.lazyAttachments ??= {})[name] = { content_type, length, digest };
    else (doc._attachments ??= {})[name] = file;
  }
  return doc;
}

/**
 * @param {Doc} doc As the device has it.
 * @returns {Doc}
 */
export function restoreStubs({ lazyAttachments, ...doc }) {
  const stubs = Object.entries(lazyAttachments ?? {}).map(([name, file]) => [name, { ...file, stub: true }]);
  return stubs.length && !doc._deleted ? { ...doc, _attachments: { ...Object.fromEntries(stubs), ...doc._attachments } } : doc;
}

/**
 * Reads a file from the cache, or fetches it into the cache.
 * @param {Context} context
 * @param {{ address: Address, local: Local, cacheSize: number }} database
 * @param {Doc} doc
 * @param {string} name One of its lazyAttachments.
 * @returns {Promise<string | undefined>} The content in base64, unless it is too large to keep, or the server has another by now.
 */
export async function cachedFile({ http, closed: signal }, { address, local, cacheSize }, doc, name) {
  const { digest, length } = doc.lazyAttachments[name];
  const key = `${RECORD}-${digest}-${doc._id}`;
  let { data } = await readRecord(local, key);
  if (data === undefined) {
    if (length > cacheSize) return undefined;
    const current = await http.json(pathOf(address) + documentPath(doc._id), { signal });
    if (current._attachments?.[name]?.digest !== digest) return undefined;
    data = base64(await http.bytes(pathOf(address) + attachmentPath(current, name), signal));
  }
  try {
    // It is listed before it is stored, so that no crash leaves a file that nothing would remove.
    await updateRecord(local, RECORD, ({ files = [] }) => ({ files: [...files.filter((/** @type {CachedFile} */ file) => file.key !== key), { key, id: doc._id, length }] }));
    await dropFiles(local, (files) => {
      let size = 0;
      return files.reverse().filter((file, i) => (size += file.length) > cacheSize || i >= MAX_FILES);
    });
    const { files } = await readRecord(local, RECORD);
    if (files.some((/** @type {CachedFile} */ file) => file.key === key)) await updateRecord(local, key, (stored) => !stored._rev && { data });
  } catch (error) {
    console.error('couchgate-client: a file could not be cached:', error); // A device that is full can still show it.
  }
  return data;
}

/**
 * @param {Local} local
 * @param {(files: CachedFile[]) => CachedFile[]} choose
 */
export async function dropFiles(local, choose) {
  const keys = new Set(choose((await readRecord(local, RECORD)).files ?? []).map(({ key }) => key));
  if (!keys.size) return;
  for (const key of keys) await local.get(key).then((file) => local.remove(file)).catch(unlessMissing);
  await updateRecord(local, RECORD, ({ files }) => ({ files: files.filter((/** @type {CachedFile} */ file) => !keys.has(file.key)) }));
}
