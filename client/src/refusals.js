// Makes sure that the app hears of each refusal, although a reply is lost or the page closes.
import { listStubs } from './lazy-files.js';
import { exactlyMissing, historyOf, keyOf, leavesOf, missingOnServer, readRevisions, revisionOf, without } from './revisions.js';
import { readRecord, updateRecord } from './storage.js';
/** @import { Doc, Failure, Link, Local, Refused, Revision } from './types.js' */

/** Holds `untold`, the refusals that no listener has taken yet. */
const RECORD = '_local/couchgate-refusals';
/** Bounds the record of an app that never listens. */
const MAX_UNTOLD = 10_000;

/**
 * @param {Local} local
 * @param {Refused[]} refusals
 */
export function noteUntold(local, refusals) {
  const added = refusals.map(({ id, rev, reason }) => ({ id, rev, reason }));
  return updateRecord(local, RECORD, ({ untold = [] }) => ({ untold: [...without(untold, added), ...added].slice(-MAX_UNTOLD) }));
}

/**
 * @param {Local} local
 * @param {Revision[]} told
 */
export const noteTold = (local, told) => updateRecord(local, RECORD, ({ untold = [] }) => ({ untold: without(untold, told) }));

/**
 * @param {Local} local
 * @returns {Promise<(Revision & { reason: string })[]>}
 */
export const listUntold = async (local) => (await readRecord(local, RECORD)).untold ?? [];

/**
 * @param {Local} local
 * @returns {Promise<Refused[]>}
 */
export async function readUntold(local) {
  const untold = await listUntold(local);
  const docs = new Map((await readRevisions(local, untold, { attachments: true })).map((doc) => [keyOf(revisionOf(doc)), doc]));
  return untold.map((refusal) => ({ ...refusal, doc: docs.get(keyOf(refusal)) ?? { _id: refusal.id, _rev: refusal.rev } }));
}

/**
 * Finds out which of the revisions that the server has heard of it refused. It knows those too, since it undoes them.
 * @param {Link} link
 * @param {Revision[]} revisions
 * @param {Doc[]} docs Those of them that the device still has.
 * @returns {Promise<Refused[]>}
 */
export async function findRefusals(link, revisions, docs) {
  if (link.path.startsWith('/__')) return []; // The profile and the teams repeat a refusal when the edit is sent again.
  /** @type {{ rows: Refused[] }} */
  const { rows } = await link.http.json(`${link.path}/_refused`, { signal: link.signal }).catch((/** @type {Failure} */ error) => {
    if (error.name === 'forbidden' || error.status === 404) return { rows: [] }; // Only an app with rules has the list.
    throw error;
  });
  return revisions.flatMap(({ id, rev }) => {
    const row = rows.find((kept) => kept.id === id && kept.rev === rev);
    if (!row) return [];
    // If the server had no room for the edit, its row has no document.
    const kept = { ...row.doc, _id: id, _rev: rev };
    return { id, rev, reason: row.reason, doc: docs.find((doc) => doc._id === id && doc._rev === rev) ?? (link.lazy ? listStubs(kept) : kept) };
  });
}

/**
 * Finds out which revisions have reached the server.
 * @param {Link} link
 * @param {Revision[]} revisions
 */
export async function findArrived(link, revisions) {
  const missing = await exactlyMissing(link, revisions);
  if (!link.path.startsWith('/__')) return without(revisions, missing);
  // The profile and the teams call a refused revision missing. Once pulled, their own deletion of it gives it away.
  const closed = await Promise.all(missing.map(async ({ id, rev }) => {
    const deletions = (await leavesOf(link.local, id)).filter((leaf) => leaf._deleted && historyOf(leaf)[1] === rev).map(revisionOf);
    return (await missingOnServer(link, deletions)).length < deletions.length;
  }));
  return without(revisions, missing.filter((_, i) => !closed[i]));
}
