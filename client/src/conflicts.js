// Listing conflicts, and leaving a document with one version.
import { randomId } from './async.js';
import { readRevisions } from './revisions.js';
/** @import { Doc, Local } from './types.js' */

const PAGE_SIZE = 1000;

/** @type {WeakMap<object, string[]>} For a version that was listed, the revisions that were listed with it. */
const listedWith = new WeakMap();

/** @param {Local} local */
export async function listConflicts(local) {
  const conflicts = [];
  for (let startkey = ''; ; ) {
    const { rows } = await local.allDocs({ include_docs: true, conflicts: true, startkey, limit: PAGE_SIZE + 1 });
    for (const { id, doc } of rows.slice(0, PAGE_SIZE)) {
      if (!doc._conflicts) continue;
      const versions = await versionsOf(local, doc);
      for (const version of versions) listedWith.set(version, revsOf(versions));
      conflicts.push({ id, versions });
    }
    if (rows.length <= PAGE_SIZE) return conflicts;
    startkey = rows[PAGE_SIZE].id;
  }
}

/**
 * @param {Local} local
 * @param {string} id
 * @param {object | ((versions: Doc[]) => object | Promise<object>)} choice
 */
export async function resolveConflict(local, id, choice) {
  const read = async () => versionsOf(local, await local.get(id, { conflicts: true }));
  let seen = listedWith.get(choice);
  /** @type {any} */
  let content = choice;
  if (typeof choice === 'function') {
    const shown = await read();
    seen = revsOf(shown);
    content = await choice(shown);
  }
  if (!content || typeof content !== 'object') throw new TypeError(`resolve needs the content that ${id} shall have`);

  const versions = await read();
  const revs = revsOf(versions);
  if ((content._rev && !revs.includes(content._rev)) || (seen && revs.some((rev) => !seen.includes(rev)))) {
    throw Object.assign(new Error(`${id} has changed since its versions were read`), { name: 'conflict', status: 409 });
  }
  const [winner, ...losers] = versions;
  // The winner's content is written again too, since another device may be closing that branch. Only versions that
  // all say the same are left at that, or two devices that resolve by themselves could answer each other for ever.
  const agreed = sameContent(content, winner) && losers.every((loser) => sameContent({ ...loser, _attachments: winner._attachments }, winner));
  const chosen = agreed ? [] : [childOf(winner, contentOf(content))];
  // In one write, so that the push finds them together, and holds the deletions back if the content is refused. As finished
  // revisions they cannot conflict with a pull at this very moment: beside a conflict, PouchDB would store a leaf without content.
  const [failure] = await local.bulkDocs([...chosen, ...losers.map((loser) => childOf(loser, { _deleted: true }))], { new_edits: false });
  if (failure) throw failure;
}

/**
 * @param {Doc} parent
 * @param {object} content
 */
function childOf({ _id, _rev }, content) {
  const [start, hash] = [parseInt(_rev) + 1, randomId()];
  return { ...content, _id, _rev: `${start}-${hash}`, _revisions: { start, ids: [hash, _rev.slice(_rev.indexOf('-') + 1)] } };
}

/** @param {Doc[]} versions */
const revsOf = (versions) => versions.map((version) => version._rev);

/** @param {any} doc */
const contentOf = ({ _id, _rev, _conflicts, _revisions, _attachments, ...fields }) => ({ ...fields, ...(_attachments && { _attachments }) });

const sameContent = (/** @type {object} */ a, /** @type {object} */ b) => JSON.stringify(contentOf(a)) === JSON.stringify(contentOf(b));

/**
 * @param {Local} local
 * @param {Doc} doc The winner, with its `_conflicts`.
 * @returns {Promise<Doc[]>}
 */
async function versionsOf(local, { _conflicts = [], ...winner }) {
  return [winner, ...(await readRevisions(local, _conflicts.map((/** @type {string} */ rev) => ({ id: winner._id, rev }))))];
}
