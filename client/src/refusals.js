// Makes sure that the app hears of each refusal, although a reply is lost or the page closes.
import { documentPath } from './address.js';
import { historyOf, keyOf, missingOnServer, readRevisions, revisionOf, without } from './revisions.js';
import { readRecord, unlessMissing, updateRecord } from './storage.js';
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
 * @returns {Promise<Refused[]>}
 */
export async function readUntold(local) {
  /** @type {(Revision & { reason: string })[]} */
  const untold = (await readRecord(local, RECORD)).untold ?? [];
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
  if (link.path.startsWith('/__')) {
    const applied = await Promise.all(docs.map((doc) => wasApplied(link, doc)));
    return docs.filter((_, i) => !applied[i]).map((doc) => ({ ...revisionOf(doc), reason: 'the server did not take this change', doc }));
  }
  /** @type {{ rows: Refused[] }} */
  const { rows } = await link.http.json(`${link.path}/_refused`, { signal: link.signal }).catch((/** @type {Failure} */ error) => {
    if (error.status === 403 || error.status === 404) return { rows: [] }; // Only an app with rules has the list.
    throw error;
  });
  return revisions.flatMap(({ id, rev }) => {
    const row = rows.find((kept) => kept.id === id && kept.rev === rev);
    return row ? { id, rev, reason: row.reason, doc: docs.find((doc) => doc._id === id && doc._rev === rev) ?? { ...row.doc, _rev: rev } } : [];
  });
}

/**
 * The profile and the teams keep no list of refusals. An edit was refused there if a field that it changed is as before.
 * @param {Link} link
 * @param {Doc} doc With its `_revisions`.
 */
async function wasApplied(link, doc) {
  const { local, http, path, signal } = link;
  const current = await http.json(path + documentPath(doc._id), { signal }).catch((/** @type {Failure} */ error) => error.status === 403 ? undefined : unlessMissing(error));
  if (doc._deleted || !current) return Boolean(doc._deleted) === !current;
  const ancestors = historyOf(doc).slice(1).map((rev) => ({ id: doc._id, rev }));
  const known = without(ancestors, await missingOnServer(link, ancestors));
  if (!known.length) return true; // It made the team.
  const [base = current] = await readRevisions(local, known.slice(0, 1));
  const same = (/** @type {Doc} */ other, /** @type {string} */ field) => JSON.stringify(other[field]) === JSON.stringify(base[field]);
  return !['metadata', ...Object.keys(doc)].some((field) => field[0] !== '_' && field !== 'updatedAt' && !same(doc, field) && same(current, field));
}
