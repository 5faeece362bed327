// Keeps two devices from making the same revision, in an app with rules.
//
// PouchDB names a revision by its content. If Ann ticks and unticks an item while Bob ticks it, his revision is her
// first, so her second replaces it and nothing is merged. Under rules, revisions therefore get random names.
// Without rules they must not, since equal edits would be conflicts. A device that does not know yet which holds
// keeps PouchDB's names, and at its first sync renames those that another device has made too.
import { ignore, randomId, started } from './async.js';
import { isPrivate, revertAtOnce } from './reverts.js';
import { historyOf, leavesOf, missingOnServer, readRevisions, revisionOf, without } from './revisions.js';
import { readRecord, updateRecord } from './storage.js';
/** @import { Link, Local, Revision } from './types.js' */

/** Holds `ruled`, and until that is known `early`: the first revision that this device has made of each document. */
const RECORD = '_local/couchgate-rules';
const MAX_EARLY = 1000;

/** @type {WeakMap<object, () => Promise<unknown>>} */
const readers = new WeakMap();

/** @param {any} local */
export function guardWrites(local) {
  if (readers.has(local)) return;
  // The adapters look at this option at each write.
  const { __opts: options, bulkDocs } = local;
  const { deterministic_revs } = options;
  /** @type {boolean | undefined} */
  let ruled;
  const read = () => readRecord(local, RECORD).then((record) => {
    ruled = record.ruled;
    options.deterministic_revs = deterministic_revs && !ruled;
  }, ignore); // Storage that fails here fails the write too.
  readers.set(local, read);
  // put, post, remove and the attachments' methods all end here.
  local.bulkDocs = (/** @type {unknown[]} */ ...args) => (ruled !== undefined ? bulkDocs(...args) : started(read().then(async () => {
    const isEarly = ruled === undefined;
    const rows = await bulkDocs(...args);
    if (isEarly) await noteEarly(local, rows).catch(ignore);
    return rows;
  })));
}

/** The tab that syncs may have found that an app has got rules. @param {any} local */
export const rereadRuled = (local) => readers.get(local)?.();

/**
 * @param {Local} local
 * @param {(Revision & { ok?: boolean })[]} rows
 */
const noteEarly = (local, rows) => updateRecord(local, RECORD, ({ ruled, early = [] }) => {
  const ids = new Set(early.map((/** @type {Revision} */ { id }) => id));
  const added = rows.filter(({ ok, id }) => ok && id[0] !== '_' && !ids.has(id)).slice(0, MAX_EARLY - early.length);
  return ruled === undefined && added.length > 0 && { early: [...early, ...added] };
});

/**
 * It must run before the pull, which would take another device's revision for this one's.
 * @param {Link} link
 * @param {boolean} ruled
 */
export async function noteRuled(link, ruled) {
  const { local } = link;
  const { early = [] } = await readRecord(local, RECORD);
  for (const { id, rev } of ruled ? without(early, await missingOnServer(link, early)) : []) {
    const leaves = (await leavesOf(local, id)).filter((leaf) => !isPrivate(leaf._rev) && historyOf(leaf).includes(rev));
    for (const leaf of await readRevisions(local, leaves.map(revisionOf), { revs: true, attachments: true })) {
      const { start, ids } = leaf._revisions;
      const renamed = ids.map((/** @type {string} */ hash, /** @type {number} */ i) => (start - i < parseInt(rev) ? hash : randomId()));
      await revertAtOnce(local, [leaf], [{ ...leaf, _rev: `${start}-${renamed[0]}`, _revisions: { start, ids: renamed } }]);
    }
  }
  await updateRecord(local, RECORD, (record) => record.ruled !== ruled && { ruled, early: [] });
}
