// Brings the server's changes into the local database.
import { ignore, started, throwIfAborted } from './async.js';
import { fetchDocuments, preflightDownloads } from './download.js';
import { dropFiles } from './lazy-files.js';
import { listUntold } from './refusals.js';
import { followReverted } from './reverts.js';
import { byDocument, isMissing, keyOf, leavesOf, revisionOf, revisionsIn, without } from './revisions.js';
import { unlessMissing } from './storage.js';
/** @import { Checkpoint } from './checkpoint.js' */
/** @import { Push } from './push.js' */
/** @import { Doc, Link, Page, Seq } from './types.js' */

/** The changes that one request lists. */
export const PAGE_SIZE = 2000;
/** The documents that are fetched and written together. A pull that is cut off resumes after the last whole batch. */
const BATCH_SIZE = 400;
/** A page's first batch is smaller, so that the local database has work while the next ones download. */
const FIRST_BATCH_SIZE = 100;
/** The batches that download while one is being written. */
const BATCHES_AHEAD = 2;
/** How many ids a first sync remembers, before it goes back to asking the local database. */
const MAX_ASKED = 100_000;
/** Bounds the checkpoint's `pulled` while the push keeps failing. */
const MAX_PULLED = 10_000;

/**
 * @param {Link} link
 * @param {Seq} since
 * @returns {Promise<Page>}
 */
export function listChanges({ http, path, signal }, since) {
  // CouchDB's sequences are longer than the rest of a row, so ask only for those that can end a batch.
  return http.json(`${path}/_changes?style=all_docs&limit=${PAGE_SIZE}&seq_interval=${FIRST_BATCH_SIZE}&since=${encodeURIComponent(since)}`, { signal });
}

/**
 * Makes the function that pulls a page, for one attempt of a sync.
 * @param {Link} link
 * @param {Checkpoint} checkpoint
 * @param {boolean} wasEmpty Whether the local database is empty. A first sync then need not ask it what it has.
 * @param {Push} pusher Hears of revisions that the server and the device now both have, and knows which came from here.
 */
export function puller(link, checkpoint, wasEmpty, pusher) {
  const { local, signal } = link;
  if (wasEmpty) preflightDownloads(link);
  /** @type {Set<string>} The ids whose download has begun. They will be on the device by the time that a later batch is written. */
  const asked = new Set();
  /** @type {WeakMap<Page, (ReturnType<typeof downloadBatch> | undefined)[]>} A place for each batch whose download has begun. */
  const downloadsOf = new WeakMap();

  /** @param {Page['results']} rows */
  async function downloadBatch(rows) {
    // The server lists this device's own edits too.
    const listed = revisionsIn(rows).filter((revision) => !pusher.hasSent(revision));
    const keys = [...new Set(listed.map(({ id }) => id))];
    const present = new Set(keys.filter((id) => asked.has(id)));
    for (const { id } of rows) asked.add(id);
    // revsDiff opens a transaction for each document, so it is asked only about those that the device has.
    for (const row of wasEmpty ? [] : (await local.allDocs({ keys })).rows) if ('value' in row) present.add(row.key);
    const lacking = await local.revsDiff(byDocument(listed.filter(({ id }) => present.has(id))));
    const missing = listed.filter(({ id, rev }) => !present.has(id) || isMissing(lacking, { id, rev }));
    return { listed, parts: await fetchDocuments(link, missing, present), allNew: missing.every(({ id }) => !present.has(id)) };
  }

  /**
   * Makes sure that the first so many batches of a page have begun to download.
   * @param {Page} page
   * @param {number} batches
   */
  function download(page, batches) {
    const downloads = downloadsOf.get(page) ?? [];
    downloadsOf.set(page, downloads);
    while (downloads.length < Math.min(batches, countBatches(page))) downloads.push(started(downloadBatch(rowsOf(page, downloads.length))));
    return downloads;
  }

  /**
   * @param {Page} page
   * @param {(rows: number) => void} advance
   * @param {Promise<Page>} [next] Its first batches download while this page's last are written.
   */
  return async (page, advance, next) => {
    const batches = countBatches(page);
    wasEmpty &&= asked.size < MAX_ASKED;
    if (!wasEmpty) asked.clear();
    for (let batch = 0; batch < batches; batch++) {
      const wanted = batch + 1 + BATCHES_AHEAD;
      const downloads = download(page, wanted);
      next?.then((following) => download(following, wanted - batches), ignore);
      const { listed, parts, allNew } = await /** @type {ReturnType<typeof downloadBatch>} */ (downloads[batch]);
      downloads[batch] = undefined; // Frees the documents once they are written.
      const rows = rowsOf(page, batch);
      if (!wasEmpty) {
        // Following a revert pulls too, so this cannot wait for the loop below.
        await noteClosings(link, checkpoint, rows.filter((row) => row.deleted || row.changes.length > 1).map((row) => row.id));
        await followReverted(link, rows);
      }
      let { push } = checkpoint.at;
      let passedAll = false;
      for await (const docs of parts) {
        throwIfAborted(signal);
        listed.push(...docs.map(revisionOf));
        if (!allNew) {
          await noteDeletions(link, checkpoint, docs);
          await noteClosings(link, checkpoint, docs.filter((doc) => doc._deleted).map((doc) => doc._id));
        }
        checkpoint.pulled = [...checkpoint.pulled, ...docs.map((doc) => keyOf(revisionOf(doc)))].slice(-MAX_PULLED);
        await checkpoint.store();
        const [failure] = await local.bulkDocs(docs, { new_edits: false });
        if (failure) throw failure;
        // Each revision of a new document takes one local sequence. If those are all that have been taken,
        // the app has written nothing that the server lacks, and the push can move past them without reading them.
        passedAll = allNew && (await local.info()).update_seq === push + docs.length;
        if (passedAll) push += docs.length;
      }
      // The server lists a document once it has judged the push that waited. The push then asks what became of it.
      const judged = checkpoint.waiting.filter(({ id }) => rows.some((row) => row.id === id));
      checkpoint.unanswered.push(...without(judged, checkpoint.unanswered));
      if (!wasEmpty) await freeSpace(link, checkpoint, rows);
      pusher.notePulled(listed);
      advance(rows.length);
      if (passedAll) checkpoint.pulled = [];
      await checkpoint.save({ push, pull: batch === batches - 1 ? page.last_seq : (rows.findLast((row) => row.seq)?.seq ?? checkpoint.at.pull) });
    }
    if (!next) wasEmpty = false;
    await checkpoint.save({ pull: page.last_seq });
  };
}

/**
 * Notes the deletions of the documents that these revisions will bring back to life.
 * @param {Link} link
 * @param {Checkpoint} checkpoint
 * @param {Doc[]} docs
 */
async function noteDeletions({ local }, checkpoint, docs) {
  const { rows } = await local.allDocs({ keys: docs.filter((doc) => !doc._deleted).map((doc) => doc._id) });
  const leaves = (await Promise.all(rows.map((row) => ('value' in row && row.value.deleted ? leavesOf(local, row.id) : [])))).flat();
  if (!leaves.length) return;
  checkpoint.deletions.push(...without(leaves.filter((leaf) => leaf._deleted).map(revisionOf), checkpoint.deletions));
  await checkpoint.store();
}

/**
 * Notes the closed branches that the push has yet to reach, before these documents may lose their last live leaf.
 * @param {Link} link
 * @param {Checkpoint} checkpoint
 * @param {string[]} ids
 */
async function noteClosings({ local }, checkpoint, ids) {
  if (!ids.length) return;
  const { results } = await local.changes({ since: checkpoint.at.push, doc_ids: ids, style: 'all_docs' });
  const leaves = (await Promise.all(results.map((row) => (!row.deleted && row.changes.length > 1 ? leavesOf(local, row.id) : [])))).flat();
  const closings = without(leaves.filter((leaf) => leaf._deleted).map(revisionOf), [...checkpoint.closings, ...checkpoint.deletions]);
  if (!closings.length) return;
  checkpoint.closings.push(...closings);
  await checkpoint.store();
}

/**
 * Erases the content of documents that have left the device. An edit that is not yet pushed is a leaf, and so stays.
 * @param {Link} link
 * @param {Checkpoint} checkpoint
 * @param {Page['results']} rows
 */
async function freeSpace({ local, subset, lazy }, checkpoint, rows) {
  const gone = new Set(rows.filter((row) => row.deleted).map((row) => row.id));
  if (!gone.size) return;
  if (lazy) await dropFiles(local, (files) => files.filter(({ id }) => gone.has(id)));
  if (!subset) return;
  // The app has yet to be handed these edits, if they were refused.
  for (const { id } of [...checkpoint.unanswered, ...(await listUntold(local))]) gone.delete(id);
  // compact() would go through every document, and erase revisions that the app may still read.
  await Promise.all([...gone].map((id) => /** @type {any} */ (local).compactDocument(id, 0).catch(unlessMissing)));
}

/**
 * @param {Page} page
 * @param {number} batch
 */
const rowsOf = ({ results }, batch) => results.slice(batch && endOf(batch - 1), endOf(batch));

/** The number of rows in a page up to the end of a batch. */
const endOf = (/** @type {number} */ batch) => FIRST_BATCH_SIZE + batch * BATCH_SIZE;

const countBatches = (/** @type {Page} */ { results }) => results.length && 1 + Math.ceil((results.length - FIRST_BATCH_SIZE) / BATCH_SIZE);
