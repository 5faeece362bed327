// Sends local edits to the server.
import { started } from './async.js';
import { attachmentBytes, batchesOf, halves } from './batches.js';
import { readCheckpoint } from './checkpoint.js';
import { restoreStubs } from './lazy-files.js';
import { findArrived, findRefusals, noteUntold } from './refusals.js';
import { isPrivate, original, revertAtOnce } from './reverts.js';
import { exactlyMissing, historyOf, keyOf, leavesOf, missingOnServer, readRevisions, revisionOf, revisionsIn, stillLeaves, without } from './revisions.js';
import { hasSafeSequences } from './storage.js';
/** @import { Checkpoint } from './checkpoint.js' */
/** @import { Doc, Failure, Link, Local, Refused, Revision } from './types.js' */

/** The local changes that are read at once. */
const PAGE_SIZE = 500;
const BATCH_BYTES = 2 << 20;
const MIN_BATCH_BYTES = 64 << 10;
/** Bounds the memory of `known` and `sent`. Forgetting only makes a _revs_diff longer. */
const MAX_KNOWN = 20_000;
/** How long a large push goes on before the pull gets a turn. */
const TURN = 5000;
/** Counting reads the documents, so it stops here. */
const MAX_COUNTED = 1000;

export class Push {
  /** @type {Set<string>} Revisions that came from the server, and need not be offered back. */
  #known = new Set();
  /** @type {Set<string>} Revisions that went to the server, and need not be looked up when it lists them. */
  #sent = new Set();
  /** @type {Map<string, Doc>} What was sent without an answer. Once the pull has undone an edit, compaction may erase it. */
  #unanswered = new Map();
  #batchBytes = BATCH_BYTES;
  #listener;

  /** @param {{ sending(): void, refused(refusals: Refused[]): void }} listener */
  constructor(listener) {
    this.#listener = listener;
  }

  /** @param {Revision[]} revisions */
  notePulled(revisions) {
    if (this.#known.size > MAX_KNOWN) this.forgetPulled();
    for (const revision of revisions) this.#known.add(keyOf(revision));
  }

  forgetPulled() {
    this.#known.clear();
  }

  /** @param {Revision} revision */
  hasSent(revision) {
    return this.#sent.has(keyOf(revision));
  }

  /** @param {Revision[]} revisions */
  #withoutPulled(revisions) {
    return revisions.filter((revision) => !this.#known.has(keyOf(revision)));
  }

  /**
   * @param {Local} local
   * @param {number} since
   */
  async countWaiting(local, since) {
    const { results } = await local.changes({ since, limit: MAX_COUNTED });
    return this.#withoutPulled(revisionsIn(results)).filter(isEdit).length;
  }

  /**
   * Reads what an earlier start sent without an answer. It must run before the pull.
   * @param {Link} link
   * @param {Checkpoint} checkpoint
   */
  async recall(link, checkpoint) {
    this.#remember(await readRevisions(link.local, checkpoint.unanswered, { revs: true, attachments: true }));
  }

  /** @param {Doc[]} docs */
  #remember(docs) {
    for (const doc of docs) this.#unanswered.set(keyOf(revisionOf(doc)), doc);
  }

  /**
   * Pushes the next edits.
   * @param {Link} link
   * @param {Checkpoint} checkpoint
   * @returns {Promise<boolean>} Whether there were any.
   */
  async next(link, checkpoint) {
    try {
      if ((await this.#askAgain(link, checkpoint)) || (await this.#pushPages(link, checkpoint))) return true;
    } catch (error) {
      if (/** @type {Failure} */ (error).status === 507) await this.#offerDeletions(link, checkpoint);
      throw error;
    }
    checkpoint.pulled = [];
    // What is still unanswered never arrived, and later edits have replaced it.
    await this.#noteAnswers(link, checkpoint, checkpoint.unanswered, []);
    if (checkpoint.deletions.splice(0).length + checkpoint.closings.splice(0).length) await checkpoint.store();
    this.forgetPulled();
    this.#batchBytes = BATCH_BYTES;
    return false;
  }

  /**
   * While one page is on its way, the next is compared with the server and read.
   * @param {Link} link
   * @param {Checkpoint} checkpoint
   * @returns {Promise<boolean>} Whether there were any edits.
   */
  async #pushPages(link, checkpoint) {
    const pages = localPages(link.local, checkpoint.at.push);
    const until = Date.now() + TURN;
    let pushed = false;
    const readPage = async () => {
      const { value: page } = await pages.next();
      if (!page) return undefined;
      const edits = this.#withoutPulled(page.revisions);
      if (edits.length && !pushed) this.#listener.sending();
      pushed ||= edits.length > 0;
      return { ...page, docs: await readMissing(link, edits, checkpoint.unanswered) };
    };
    for (let page = await readPage(); page; ) {
      /** @type {ReturnType<typeof readPage> | undefined} */
      const ahead = pushed && page.full && Date.now() < until ? started(readPage()) : undefined;
      const refused = await this.#offer(link, checkpoint, page.docs, without(page.revisions, page.deletions));
      await checkpoint.save({ push: page.end });
      // A refusal can undo other revisions, which the page that was read ahead may hold.
      if (pushed && (refused || !ahead)) break;
      page = await (ahead ?? readPage());
    }
    return pushed;
  }

  /**
   * Gets the answers that were lost on their way. Under rules the server has undone such an edit if it refused it,
   * so the edit is no longer a leaf, and would never be offered again.
   * @param {Link} link
   * @param {Checkpoint} checkpoint
   * @returns {Promise<boolean>} Whether there were any.
   */
  async #askAgain(link, checkpoint) {
    const arrived = await findArrived(link, checkpoint.unanswered);
    if (!arrived.length) return false;
    const docsOf = (/** @type {Revision[]} */ revisions) => revisions.flatMap((revision) => this.#unanswered.get(keyOf(revision)) ?? []);
    const refusals = await findRefusals(link, arrived, docsOf(arrived));
    checkpoint.waiting = without(checkpoint.waiting, arrived);
    // The server keeps a refusal for a limited time, so the others are judged once more.
    for (const batch of batchesOf(docsOf(without(arrived, refusals)), this.#batchBytes, sizeOf)) refusals.push(...(await this.#send(link, checkpoint, batch, [])));
    await this.#noteAnswers(link, checkpoint, arrived, refusals);
    return true;
  }

  /**
   * A tenant that is over its quota still takes deletions, which are how its users make room.
   * @param {Link} link
   * @param {Checkpoint} checkpoint
   */
  async #offerDeletions(link, checkpoint) {
    for await (const { deletions } of localPages(link.local, checkpoint.at.push)) {
      await this.#offer(link, checkpoint, await readMissing(link, deletions, checkpoint.unanswered), []);
    }
  }

  /**
   * Under rules, a deletion that arrives alone deletes its document, and one that arrives with a live leaf only closes its branch.
   * @param {Link} link
   * @param {Checkpoint} checkpoint
   * @param {Doc[]} docs
   * @param {Revision[]} leaves All those of the documents that are live on the device.
   * @returns {Promise<boolean>} Whether any content was refused.
   */
  async #offer(link, checkpoint, docs, leaves) {
    const [live, meant] = [new Set(leaves.map(({ id }) => id)), new Set(checkpoint.deletions.map(keyOf))];
    const besideLive = docs.filter((doc) => doc._deleted && live.has(doc._id));
    const undone = await undoLoneClosings(link, checkpoint.closings, docs.filter((doc) => doc._deleted && !live.has(doc._id)));
    const refused = await this.#sendAll(link, checkpoint, docs.filter((doc) => !besideLive.includes(doc) && !undone.includes(doc)));
    const closings = besideLive.filter((doc) => !meant.has(keyOf(revisionOf(doc))));
    for (const id of await this.#sendAll(link, checkpoint, besideLive.filter((doc) => !closings.includes(doc)))) refused.add(id);

    // A branch is closed only once the server has taken the chosen content.
    const ids = new Set(closings.map((doc) => doc._id).filter((id) => !refused.has(id)));
    const read = await readRevisions(link.local, leaves.filter(({ id }) => ids.has(id)), { revs: true, attachments: true });
    const siblings = read.filter((doc) => !doc._deleted).map(original);
    // A document whose live leaves are gone has changed again, and so is on a later page.
    await this.#sendAll(link, checkpoint, closings.filter((doc) => siblings.some(({ _id }) => _id === doc._id)), siblings);
    return refused.size > 0;
  }

  /**
   * @param {Link} link
   * @param {Checkpoint} checkpoint
   * @param {Doc[]} docs
   * @param {Doc[]} [siblings]
   * @returns {Promise<Set<string>>} The ids of those that were refused.
   */
  async #sendAll(link, checkpoint, docs, siblings = []) {
    const refused = new Set();
    for (const batch of batchesOf(docs, this.#batchBytes, sizeOf)) {
      const attached = await readRevisions(link.local, batch.filter((doc) => doc._attachments).map(revisionOf), { revs: true, attachments: true });
      const whole = [...batch.filter((doc) => !doc._attachments), ...attached].map(original);
      const sent = whole.map(revisionOf);
      this.#remember(whole);
      if (this.#sent.size > MAX_KNOWN) this.#sent.clear();
      for (const revision of sent) this.#sent.add(keyOf(revision));
      checkpoint.unanswered = [...without(checkpoint.unanswered, sent), ...sent];
      await checkpoint.store();
      const refusals = await this.#send(link, checkpoint, whole, siblings);
      await this.#noteAnswers(link, checkpoint, sent, refusals);
      for (const { id } of refusals) refused.add(id);
    }
    return refused;
  }

  /**
   * The revisions stay unanswered until the last step, so whatever fails here is done again.
   * @param {Link} link
   * @param {Checkpoint} checkpoint
   * @param {Revision[]} answered
   * @param {Refused[]} refusals
   */
  async #noteAnswers(link, checkpoint, answered, refusals) {
    if (!answered.length) return;
    const edits = refusals.filter(({ id }) => !isIndex(id));
    const news = without(edits, checkpoint.refused);
    for (const refusal of edits.filter(({ doc }) => !doc._deleted)) {
      const closings = await reopenBranches(link, refusal);
      if (!news.includes(refusal)) news.push(...closings.map((doc) => ({ ...revisionOf(doc), reason: refusal.reason, doc })));
    }
    if (news.length) {
      await noteUntold(link.local, news);
      this.#listener.refused(news.map(({ doc: { _revisions, ...doc }, ...refusal }) => ({ ...refusal, doc })));
    }
    checkpoint.refused = [...without(checkpoint.refused, answered), ...edits.map(({ id, rev }) => ({ id, rev }))];
    checkpoint.unanswered = without(checkpoint.unanswered, answered);
    await checkpoint.store();
    for (const revision of answered) this.#unanswered.delete(keyOf(revision));
  }

  /**
   * @param {Link} link
   * @param {Checkpoint} checkpoint
   * @param {Doc[]} docs
   * @param {Doc[]} siblings Live leaves that the server has been offered. Each goes along with any revision of its document.
   * @returns {Promise<Refused[]>}
   */
  async #send(link, checkpoint, docs, siblings) {
    /** @type {{ id: string, rev?: string, error?: string, reason?: string, waiting?: boolean }[]} */
    let rows;
    const ids = new Set(docs.map((doc) => doc._id));
    const all = [...siblings.filter((doc) => ids.has(doc._id)), ...docs];
    const isApp = !link.path.startsWith('/__');
    const body = { docs: link.lazy ? all.map(restoreStubs) : all, new_edits: false, list_waiting: isApp || undefined };
    try {
      rows = await link.http.json(`${link.path}/_bulk_docs`, { body, signal: link.signal, compress: isApp });
    } catch (error) {
      const { status, name, message } = /** @type {Failure} */ (error);
      // A proxy that refuses a large body often just hangs up, or answers without the headers of CORS.
      if (status === 413 || name === 'unreachable') this.#batchBytes = Math.max(this.#batchBytes / 2, MIN_BATCH_BYTES);
      // One document can spoil a whole batch. Halving finds it, and lets the others through.
      if (status !== 413 && name !== 'missing_stub' && (status !== 400 || name === 'http_error')) throw error;
      if (docs.length > 1) {
        const [first, second] = halves(docs);
        return [...(await this.#send(link, checkpoint, first, siblings)), ...(await this.#send(link, checkpoint, second, siblings))];
      }
      rows = [{ id: docs[0]._id, error: 'forbidden', reason: message }];
    }
    // A later push of a document takes the place of one that waits.
    const waiting = rows.flatMap(({ id, rev, waiting }) => (waiting && rev ? { id, rev } : []));
    checkpoint.waiting = [...checkpoint.waiting.filter(({ id }) => !ids.has(id)), ...waiting];
    return docs.flatMap((doc) => {
      const row = rows.find(({ id, rev = doc._rev, error }) => error && id === doc._id && rev === doc._rev);
      if (row && row.error !== 'forbidden' && row.error !== 'unauthorized') throw new Error(`could not push ${row.id}: ${row.reason}`);
      return row ? { ...revisionOf(doc), reason: row.reason ?? '', doc } : [];
    });
  }
}

/** An app's local indexes are design documents, which most users may not push. They are no edits of the user's. */
const isIndex = (/** @type {string} */ id) => id.startsWith('_design/');

const isEdit = (/** @type {Revision} */ { id, rev }) => !isIndex(id) && !isPrivate(rev);

/** Attachments travel in base64. */
const sizeOf = (/** @type {any} */ doc) => JSON.stringify(doc).length + (attachmentBytes(doc) * 4) / 3;

/**
 * @param {Local} local
 * @param {number} since
 */
async function* localPages(local, since) {
  for (;;) {
    const { results, last_seq } = await local.changes({ since, limit: PAGE_SIZE, style: 'all_docs' });
    if (!results.length) return;
    since = Number(last_seq);
    yield { revisions: revisionsIn(results), deletions: revisionsIn(results.filter((row) => row.deleted)), end: since, full: results.length === PAGE_SIZE };
  }
}

/**
 * Reads the leaves that need to be sent. A stand-in does if the server lacks its original.
 * @param {Link} link
 * @param {Revision[]} leaves
 * @param {Revision[]} unanswered The server may know of these only as refused.
 */
async function readMissing(link, leaves, unanswered) {
  const real = leaves.filter(({ rev }) => !isPrivate(rev));
  const standIns = (await readRevisions(link.local, without(leaves, real), { revs: true })).filter((doc) => !doc._deleted);
  const originalOf = (/** @type {Doc} */ doc) => revisionOf(original(doc));
  const missing = new Set([...(await missingOnServer(link, [...real, ...standIns.map(originalOf)])), ...unanswered].map(keyOf));
  const docs = await readRevisions(link.local, real.filter((revision) => missing.has(keyOf(revision))), { revs: true });
  return [...docs, ...standIns.filter((doc) => missing.has(keyOf(originalOf(doc))))];
}

/**
 * Undoes the closing of a document's other branches, after its content was refused. They may hold the only good version.
 * @param {Link} link
 * @param {Revision} refused
 * @returns {Promise<Doc[]>} The deletions that were undone.
 */
async function reopenBranches(link, { id, rev: refused }) {
  const deleted = (await leavesOf(link.local, id)).filter((leaf) => leaf._deleted && !isPrivate(leaf._rev));
  const unsent = await exactlyMissing(link, deleted.map(revisionOf));
  const closings = deleted.filter((leaf) => unsent.some(({ rev }) => rev === leaf._rev));
  // If the app has deleted the refused content too, its deletions do not depend on it, and are still to be judged.
  if (closings.some((leaf) => historyOf(leaf).includes(refused))) return [];
  if (closings.length) await revertAtOnce(link.local, closings);
  return closings;
}

/**
 * Undoes the closings that the pull has left without a live leaf, since the server would take them for deletions.
 * @param {Link} link
 * @param {Revision[]} closings
 * @param {Doc[]} deleted Leaves of documents that have no live one.
 * @returns {Promise<Doc[]>} Those of them that must not be sent.
 */
async function undoLoneClosings(link, closings, deleted) {
  const keys = new Set(closings.map(keyOf));
  const noted = deleted.filter((doc) => keys.has(keyOf(revisionOf(doc))));
  const ids = new Set(noted.map((doc) => doc._id));
  const unsent = await exactlyMissing(link, deleted.filter((doc) => ids.has(doc._id)).map(revisionOf));
  // Where the app has deleted the last live leaf itself, the document is meant to go.
  for (const { id } of without(unsent, closings)) ids.delete(id);
  const lone = noted.filter((doc) => ids.has(doc._id));
  for (const doc of lone) if (unsent.some(({ id, rev }) => id === doc._id && rev === doc._rev)) await revertAtOnce(link.local, [doc]);
  return lone;
}

/**
 * The edits that have not been pushed, and those that were refused or wait and are still live here.
 * @param {Local} local
 */
export async function unsyncedDocuments(local) {
  const passed = (/** @type {{ push: number }} */ { push }) => (hasSafeSequences(local) ? push : 0);
  const { results } = await local.changes({ since: passed(await readCheckpoint(local)), style: 'all_docs' });
  // Read again, since a pull may have written meanwhile.
  const checkpoint = await readCheckpoint(local);
  const pulled = new Set(checkpoint.pulled);
  const written = revisionsIn(results.filter((row) => Number(row.seq) > passed(checkpoint))).filter((revision) => !pulled.has(keyOf(revision)));
  const edits = new Map([...(await stillLeaves(local, [...checkpoint.refused, ...checkpoint.waiting])), ...written].map((revision) => [keyOf(revision), revision]));
  return readRevisions(local, [...edits.values()].filter(isEdit), { attachments: true });
}
