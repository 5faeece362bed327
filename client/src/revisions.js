// Lists of revisions, and the forms in which replication passes them around.
import { unlessMissing } from './storage.js';
/** @import { Doc, Failure, Link, Local, Revision } from './types.js' */

/** @param {Revision} revision */
export const keyOf = ({ id, rev }) => `${rev} ${id}`;

/** @param {{ id: string, changes: { rev: string }[] }[]} rows Of a change feed. */
export const revisionsIn = (rows) => rows.flatMap(({ id, changes }) => changes.map(({ rev }) => ({ id, rev })));

/**
 * The question of a _revs_diff.
 * @param {Revision[]} revisions
 */
export function byDocument(revisions) {
  /** @type {Map<string, string[]>} */
  const revs = new Map();
  for (const { id, rev } of revisions) revs.set(id, [...(revs.get(id) ?? []), rev]);
  return Object.fromEntries(revs);
}

/**
 * @param {Record<string, { missing?: string[] }>} diff The answer of a _revs_diff.
 * @param {Revision} revision
 */
export const isMissing = (diff, { id, rev }) => diff[id]?.missing?.includes(rev);

/**
 * Leaves out revisions that have been replaced and compacted since they were listed.
 * @param {Local} local
 * @param {Revision[]} revisions
 * @param {PouchDB.Core.GetOptions} [options]
 * @returns {Promise<Doc[]>}
 */
export async function readRevisions(local, revisions, options) {
  const docs = await Promise.all(revisions.map(({ id, rev }) => local.get(id, { ...options, rev }).catch(unlessMissing)));
  return docs.filter(Boolean);
}

/** @param {Doc} doc */
export const revisionOf = (doc) => ({ id: doc._id, rev: doc._rev });

/**
 * A revision and its ancestors, the newest first.
 * @param {Doc} doc With its `_revisions`.
 * @returns {string[]}
 */
export const historyOf = ({ _revisions: { start, ids } }) => ids.map((/** @type {string} */ hash, /** @type {number} */ i) => `${start - i}-${hash}`);

/**
 * A document's leaves, the deleted ones too, with their `_revisions`.
 * @param {Local} local
 * @param {string} id
 * @returns {Promise<Doc[]>}
 */
export async function leavesOf(local, id) {
  const rows = (await local.get(id, { open_revs: 'all', revs: true }).catch(unlessMissing)) ?? [];
  return rows.flatMap((row) => row.ok ?? []);
}

/**
 * @param {Local} local
 * @param {Revision[]} revisions
 */
export async function stillLeaves(local, revisions) {
  if (!revisions.length) return [];
  const { results } = await local.changes({ doc_ids: revisions.map(({ id }) => id), style: 'all_docs' });
  const leaves = new Set(revisionsIn(results).map(keyOf));
  return revisions.filter((revision) => leaves.has(keyOf(revision)));
}

/**
 * @param {Link} link
 * @param {Revision[]} revisions
 * @returns {Promise<Revision[]>}
 */
export async function missingOnServer(link, revisions) {
  if (!revisions.length) return [];
  try {
    const diff = await link.http.json(`${link.path}/_revs_diff`, { body: byDocument(revisions), signal: link.signal });
    return revisions.filter((revision) => isMissing(diff, revision));
  } catch (error) {
    // The question only saves work. If the server will not take it, everything counts as missing.
    if ([400, 413].includes(/** @type {Failure} */ (error).status ?? 0)) return revisions;
    throw error;
  }
}

/**
 * Under rules, the server calls all of a document's leaves missing if one is. This asks again about each of those.
 * @param {Link} link
 * @param {Revision[]} revisions
 */
export async function exactlyMissing(link, revisions) {
  const missing = await missingOnServer(link, revisions);
  const revs = byDocument(missing);
  return (await Promise.all(missing.map((revision) => (revs[revision.id].length > 1 ? missingOnServer(link, [revision]) : revision)))).flat();
}

/**
 * @template {Revision} T
 * @param {T[]} revisions
 * @param {Revision[]} others
 */
export function without(revisions, others) {
  const keys = new Set(others.map(keyOf));
  return revisions.filter((revision) => !keys.has(keyOf(revision)));
}
