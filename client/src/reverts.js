// Undoes edits on the device alone.
//
// A database cannot forget a revision, so undoing adds private ones, which are never pushed. With R the server's
// revision, X a refused edit, T a private tombstone, and S a private stand-in that has R's content:
//
//   X is reverted          R ┬ X ─ T
//                            └ S           an edit on top of S is an edit of R
//   the server moves on    R ┬ X ─ T
//                            ├ S ─ T
//                            └ R2
//
// The server can also come to hold X after all, from another device. Then X gets a stand-in.
import { documentPath } from './address.js';
import { randomId, throwIfAborted } from './async.js';
import { withAttachments } from './download.js';
import { historyOf, leavesOf } from './revisions.js';
import { readRecord, unlessMissing, updateRecord } from './storage.js';
/** @import { Doc, Link, Local } from './types.js' */

/** Holds `asked`, the reverts that are still to do, and `ids`, the documents that have private revisions. */
const RECORD = '_local/couchgate-reverts';
/** Begins the hash of a private revision. */
const MARK = '00c0c4ca7e00';

/** @typedef {{ id: string, revs: string[], ticket: string }} Revert The leaves to close, if the server lacks them. */

/** @param {string} rev */
export const isPrivate = (rev) => rev.includes(`-${MARK}`);

/**
 * A stand-in as the revision that it stands for. Any other document stays as it is.
 * @param {Doc} doc With its `_revisions`.
 * @returns {Doc}
 */
export function original(doc) {
  if (!isPrivate(doc._rev)) return doc;
  const { start, ids } = doc._revisions;
  return { ...doc, _rev: historyOf(doc)[1], _revisions: { start: start - 1, ids: ids.slice(1) } };
}

/**
 * Leaves a revert for the sync to do, which tries until it has succeeded, also after a restart.
 * @param {Local} local
 * @param {string} id
 * @param {Doc[]} leaves
 */
export function askRevert(local, id, leaves) {
  const revert = { id, revs: leaves.map((leaf) => leaf._rev), ticket: randomId() };
  return updateRecord(local, RECORD, ({ asked = [] }) => ({ asked: [...asked, revert] }));
}

/**
 * Keeps these leaves from ever being pushed. The sync then brings back what they replaced.
 * @param {Local} local
 * @param {Doc[]} leaves Of one document.
 * @param {Doc[]} [replacements] They are stored in the same write.
 */
export async function revertAtOnce(local, leaves, replacements = []) {
  await askRevert(local, leaves[0]._id, leaves);
  await store(local, [...replacements, ...leaves.map(tombstone)]);
}

/**
 * @param {Local} local
 * @returns {Promise<Revert[]>}
 */
export const askedReverts = async (local) => (await readRecord(local, RECORD)).asked ?? [];

/**
 * @param {Link} link
 * @param {Revert[]} reverts Their leaves must have been offered to the server, so that the app knows of any refusal.
 */
export async function doReverts(link, reverts) {
  for (const { id, revs, ticket } of reverts) {
    await matchServer(link, id, revs);
    await updateRecord(link.local, RECORD, ({ asked }) => ({ asked: asked.filter((/** @type {Revert} */ other) => other.ticket !== ticket) }));
  }
}

/**
 * Keeps the private revisions of documents in step with the server.
 * @param {Link} link
 * @param {{ id: string }[]} changed The server's changes that are about to be pulled.
 */
export async function followReverted(link, changed) {
  const reverted = new Set((await readRecord(link.local, RECORD)).ids);
  for (const { id } of changed) if (reverted.has(id)) await matchServer(link, id, []);
}

/**
 * Makes the device show the server's live leaves, apart from those that it has edited.
 * @param {Link} link
 * @param {string} id
 * @param {string[]} unwanted The leaves to close, if the server lacks them.
 */
async function matchServer(link, id, unwanted) {
  const { local, http, path, signal } = link;
  /** @type {{ ok?: Doc }[]} */
  const rows = (await http.json(`${path}${documentPath(id)}?open_revs=all&revs=true`, { signal }).catch(unlessMissing)) ?? [];
  const theirs = rows.flatMap((row) => row.ok ?? []);
  const mine = await leavesOf(local, id);
  const { close, standFor } = plan(mine, theirs, unwanted);

  const held = new Set(mine.flatMap(historyOf));
  const fetched = await withAttachments(link, theirs.filter((leaf) => !held.has(leaf._rev) || standFor.includes(leaf._rev)), new Set([id]));
  const standIns = fetched.filter((leaf) => standFor.includes(leaf._rev)).map((leaf) => ({ ...leaf, ...privateChild(leaf) }));
  if (close.length || standIns.length || [...held].some(isPrivate)) {
    await updateRecord(local, RECORD, ({ ids = [] }) => !ids.includes(id) && { ids: [...ids, id] });
  }
  throwIfAborted(signal);
  // In one write, so that the app never sees the document deleted or in conflict halfway.
  await store(local, [...fetched.filter((leaf) => !standFor.includes(leaf._rev)), ...standIns, ...close.map(tombstone)]);
}

/**
 * @param {Doc[]} mine The device's leaves.
 * @param {Doc[]} theirs The server's.
 * @param {string[]} unwanted
 * @returns {{ close: Doc[], standFor: string[] }} The leaves that need a tombstone, and the revisions that need a stand-in.
 */
function plan(mine, theirs, unwanted) {
  const onServer = new Set(theirs.flatMap(historyOf));
  const undone = mine.filter(({ _rev }) => !isPrivate(_rev) && unwanted.includes(_rev) && !onServer.has(_rev));
  const builtOn = (/** @type {string} */ rev) => mine.filter((leaf) => historyOf(leaf).includes(rev, 1));
  const live = theirs.filter((leaf) => !leaf._deleted).map((leaf) => leaf._rev);
  const unedited = live.filter((rev) => builtOn(rev).every((leaf) => isPrivate(leaf._rev) || undone.includes(leaf)));
  // A stand-in is a generation further on. So if one leaf needs it, all get one, and the winner stays the winner.
  const standFor = new Set(unedited.some((rev) => builtOn(rev).length) ? unedited : []);
  const outdated = mine.filter((leaf) => {
    if (leaf._deleted || !isPrivate(leaf._rev)) return false;
    const { _rev } = original(leaf);
    // A server that was restored from a backup may lack the original. The push gives it back.
    return !standFor.delete(_rev) && (onServer.has(_rev) || !theirs.length || unwanted.includes(leaf._rev));
  });
  return { close: [...undone, ...outdated], standFor: [...standFor] };
}

/**
 * The hash goes on with the parent's, so that stand-ins rank as their originals do.
 * @param {Doc} parent
 */
function privateChild({ _id, _revisions: { start, ids } }) {
  const hash = (MARK + ids[0].slice(0, 10).replace(/[^0-9a-f]/g, '0').padEnd(10, '0') + randomId()).slice(0, 32);
  return { _id, _rev: `${start + 1}-${hash}`, _revisions: { start: start + 1, ids: [hash, ...ids] } };
}

/** @param {Doc} leaf */
const tombstone = (leaf) => ({ ...privateChild(leaf), _deleted: true });

/**
 * @param {Local} local
 * @param {Doc[]} docs
 */
async function store(local, docs) {
  const [failure] = await local.bulkDocs(docs, { new_edits: false });
  if (failure) throw failure;
}
