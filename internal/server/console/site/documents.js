// Reading and writing a tenant's documents, through /__inspect. The server audits each call.
import { ApiError, call, download, onConflict } from './api.js';

/**
 * @typedef {{ _id: string, _rev: string, _conflicts?: string[], _deleted?: boolean,
 *   _attachments?: Record<string, { content_type: string, length: number }>, [field: string]: unknown }} Doc
 * @typedef {{ tenant: string, database: string, as: string }} Place `as` is the member whose view it is, or empty.
 * @typedef {{ docs: Doc[], looked: number, next?: string }} Batch `looked` counts the documents that were read to find these.
 */

/** A page of results, and the most that one search reads before it asks whether to go on. */
const PAGE_SIZE = 25;
const SCAN_PAGE = 200;
const MAX_SCANNED = 5000;

const CHANGED = 'Somebody has changed this document since you opened it. Look at it again.';
const { rawJSON } = /** @type {any} */ (JSON);
const exactly = { parse: parseExactly };

/**
 * Parses JSON so that it can be written back unchanged. A number that JavaScript would round, such as a 64-bit id, keeps its digits.
 * @param {string} text
 */
function parseExactly(text) {
  /** @type {(key: string, value: unknown, context?: { source?: string }) => unknown} */
  const keep = (_, value, context) => (typeof value === 'number' && context?.source && context.source !== String(value) ? rawJSON(context.source) : value);
  return JSON.parse(text, keep);
}

/**
 * A document's own fields, without the store's.
 * @param {object} doc
 */
export const contentOf = (doc) => Object.fromEntries(Object.entries(doc).filter(([name]) => !name.startsWith('_')));

/**
 * The console's address of a database, or with `more` of something in it.
 * @param {Place} place
 * @param {Record<string, string>} [more]
 */
export function addressOf({ tenant, database, as }, more) {
  const query = Object.entries({ database, as, ...more }).filter(([, value]) => value);
  return `#/tenants/${encodeURIComponent(tenant)}?${new URLSearchParams(query)}`;
}

/**
 * @param {Place} place
 * @param {string[]} segments
 * @param {Record<string, string>} [query]
 */
function targetOf({ tenant, database, as }, segments, query) {
  // A browser resolves these before it sends the request, which would then name something else.
  if (segments.some((segment) => /^\.{0,2}$/.test(segment))) throw new Error('A browser cannot reach a name that is empty, “.” or “..”.');
  return `/__inspect/${[tenant, database, ...segments].map(encodeURIComponent).join('/')}?${new URLSearchParams({ ...query, ...(as && { as }) })}`;
}

/**
 * @param {Place} place
 * @param {string} id
 * @returns {Promise<Doc[]>} Its live versions, the winner first.
 */
export async function readVersions(place, id) {
  const read = (/** @type {Record<string, string>} */ query) => call('GET', targetOf(place, [id], query), undefined, exactly);
  const { _conflicts = [], ...winner } = await read({ conflicts: 'true' });
  return [winner, ...(await Promise.all(_conflicts.map((/** @type {string} */ rev) => read({ rev }))))];
}

/**
 * Makes a change to a document whose live versions are still the ones shown, or fails with a 409. The store refuses
 * a write over a version that has been replaced, but not one beside a version that has appeared, so this looks first.
 * @param {Place} place
 * @param {Doc[]} shown
 * @param {() => Promise<unknown>} change
 */
export async function changeAsShown(place, shown, change) {
  /** @type {Doc} */
  const { _rev, _conflicts = [] } = await call('GET', targetOf(place, [shown[0]._id], { conflicts: 'true' })).catch((error) => {
    throw error.status === 404 ? new ApiError(409, 'Somebody has deleted this document since you opened it.') : error;
  });
  if (String([_rev, ..._conflicts].sort()) !== String(shown.map((version) => version._rev).sort())) throw new ApiError(409, CHANGED);
  await change().catch(onConflict(CHANGED));
}

/**
 * @param {Place} place
 * @param {{ _id: string }} doc
 */
export async function save(place, doc) {
  if (!rawJSON) throw new Error('This browser would round long numbers in the document. Use a newer one to change it.');
  return call('PUT', targetOf(place, [doc._id]), doc);
}

/**
 * Closes versions of a document, the last first, so that the winner is the last to change.
 * @param {Place} place
 * @param {Doc[]} versions
 */
export async function removeVersions(place, versions) {
  for (const { _id, _rev } of versions.toReversed()) await call('DELETE', targetOf(place, [_id], { rev: _rev }));
}

/**
 * Resolves a conflict. The kept version is first written again, which the store refuses if somebody has closed it.
 * The new revision also outlives a device that closes the old one offline, and syncs later.
 * @param {Place} place
 * @param {Doc[]} versions
 * @param {Doc} kept
 */
export async function keepVersion(place, versions, kept) {
  await save(place, kept);
  await removeVersions(place, versions.filter((version) => version !== kept));
}

/**
 * @param {Place} place
 * @param {Doc} doc
 * @param {File} file
 */
export const attach = async (place, doc, file) => call('PUT', targetOf(place, [doc._id, file.name], { rev: doc._rev }), file);

/**
 * @param {Place} place
 * @param {Doc} doc
 * @param {string} name
 */
export const readAttachment = async (place, doc, name) => download(targetOf(place, [doc._id, name], { rev: doc._rev }));

/**
 * @param {Place} place
 * @returns {Promise<{ id: string, rev: string, reason: string, at: string, doc: Doc }[]>} The oldest first.
 */
export const readRefused = async (place) => (await call('GET', targetOf(place, ['_refused']), undefined, exactly)).rows;

/**
 * @typedef {{ rev: string, at?: string, by?: string, changed: string[], overwrote?: string[], deleted?: boolean, doc: Record<string, unknown> }} Version
 * @param {Place} place
 * @param {string} id
 * @param {string} [before] The last page's `next`.
 * @returns {Promise<{ rows: Version[], next?: string } | undefined>} Nothing for an unknown document, or an app without rules.
 */
export const readHistory = async (place, id, before = '') => call('GET', targetOf(place, ['_history', id], { before, limit: String(PAGE_SIZE) }), undefined, exactly)
  .catch((error) => {
    if (error.status !== 404) throw error;
  });

/**
 * @param {Place} place
 * @param {string} id
 * @param {string} rev
 * @param {string} current The newest revision that was shown.
 */
export const restoreVersion = async (place, id, rev, current) => call('POST', targetOf(place, ['_history', id]), { rev, current }).catch(onConflict(CHANGED));

/**
 * Finds the next page of documents.
 * @param {Place} place
 * @param {{ text: string, conflicted: boolean }} search Text that begins with { is a Mango selector.
 * @param {string} [from] An earlier batch's `next`.
 * @returns {Promise<Batch>}
 */
export async function findDocuments(place, { text, conflicted }, from) {
  const wanted = (/** @type {Doc} */ doc) => !conflicted || Boolean(doc._conflicts);
  /** @type {Batch} */
  const batch = { docs: [], looked: 0, next: from };
  const goesOn = () => batch.next && batch.docs.length < PAGE_SIZE && batch.looked < MAX_SCANNED;
  if (text.startsWith('{')) {
    const [selector, limit] = [parseObject(text, 'selector'), conflicted ? SCAN_PAGE : PAGE_SIZE];
    do {
      const { docs, bookmark } = await call('POST', targetOf(place, ['_find']), { selector, conflicts: true, limit, bookmark: batch.next }, exactly);
      batch.docs.push(...docs.filter(wanted));
      batch.looked += conflicted ? docs.length : 0;
      batch.next = docs.length === limit ? bookmark : undefined;
    } while (goesOn());
    return batch;
  }

  // No index covers every field, so the documents are read in order.
  const [part, size] = [fold(text), text || conflicted ? SCAN_PAGE : PAGE_SIZE];
  do {
    const query = { include_docs: 'true', conflicts: 'true', limit: String(size + 1), ...(batch.next && { start_key: JSON.stringify(batch.next) }) };
    /** @type {{ rows: { id: string, doc: Doc | null }[] }} */
    const { rows } = await call('GET', targetOf(place, ['_all_docs'], query), undefined, exactly);
    for (const { id, doc } of rows.slice(0, size)) {
      if (batch.docs.length === PAGE_SIZE) return { ...batch, next: id };
      batch.looked++;
      if (doc && wanted(doc) && mentions([id, contentOf(doc), Object.keys(doc._attachments ?? {})], part)) batch.docs.push(doc);
    }
    batch.next = rows[size]?.id;
  } while (goesOn());
  return batch;
}

/** @type {Record<string, string>} The letters that Unicode does not take apart, spelled as in the server's search for users. */
const PLAIN_LETTERS = { ß: 'ss', æ: 'ae', œ: 'oe', ø: 'o', ł: 'l', đ: 'd', ð: 'd', þ: 'th', ħ: 'h', ı: 'i', ς: 'σ', '’': "'" };

/** @param {string} text */
const fold = (text) => text.normalize('NFKD').replace(/[\u0300-\u036f]/g, '').normalize('NFC').toLowerCase()
  .replace(/[^ -~]/g, (letter) => PLAIN_LETTERS[letter] ?? letter);

/**
 * @param {unknown} value
 * @param {string} part
 * @returns {boolean}
 */
const mentions = (value, part) => (value && typeof value === 'object' ? Object.values(value).some((each) => mentions(each, part)) : fold(String(value)).includes(part));

/**
 * @param {string} text
 * @param {string} what Names it in an error.
 * @returns {Record<string, unknown>}
 */
export function parseObject(text, what) {
  if (!text.trimStart().startsWith('{')) throw new Error(`The ${what} must be a JSON object, in { }.`);
  try {
    return parseExactly(text);
  } catch (cause) {
    throw new Error(`The ${what} is not valid JSON: ${/** @type {Error} */ (cause).message}`, { cause });
  }
}

/**
 * Why the read rule lets a member see a document, or does not.
 * @param {Place} place
 * @param {string} id
 * @param {string} member
 * @returns {Promise<{ allowed: boolean, text: string }>}
 */
export const explainRead = (place, id, member) => call('GET', targetOf({ ...place, as: member }, ['_why', id]));
