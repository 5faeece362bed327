// How far a database has been pulled and pushed.
//
// The positions are kept on the device, and copied to a _local document on the server. If either side is
// restored from a backup or made anew, its copy is the older one, and the sync goes back to it.
// The server also hides its copy when it no longer knows what the device holds, so that everything is compared again.
import { randomId, sleep } from './async.js';
import { stillLeaves } from './revisions.js';
import { readRecord, unlessMissing, updateRecord } from './storage.js';
/** @import { Failure, Link, Local, Revision, Seq } from './types.js' */

const RECORD = '_local/couchgate';
/** With more refusals than this, those that have been undone are forgotten. */
const MANY_REFUSALS = 1000;
/** The least time between two writes of the server's copy. */
const COPY_INTERVAL = 2000;

/**
 * @typedef {object} Positions
 * @property {number} count Goes up with each save, and so tells which copy is older.
 * @property {Seq} pull The server's sequence up to which the device has everything.
 * @property {number} push The local sequence up to which the server has been offered everything.
 */

/**
 * @param {Local} local
 * @returns {Promise<Positions & { id?: string, refused: Revision[], unanswered: Revision[], waiting: Revision[], deletions: Revision[], closings: Revision[], pulled: string[] }>}
 */
export const readCheckpoint = async (local) => ({ count: 0, pull: 0, push: 0, refused: [], unanswered: [], waiting: [], deletions: [], closings: [], pulled: [], ...(await readRecord(local, RECORD)) });

export class Checkpoint {
  /** @type {Positions} */
  at = { count: 0, pull: 0, push: 0 };
  /** @type {Revision[]} The revisions that the server refused. The push has moved past them. */
  refused = [];
  /** @type {Revision[]} The revisions that were sent, and whose reply has not come. */
  unanswered = [];
  /** @type {Revision[]} The revisions that the server will judge once another document has arrived. */
  waiting = [];
  /** @type {Revision[]} Deletions that left no live leaf, until the pull brought one. They are not mistaken for closed branches. */
  deletions = [];
  /** @type {Revision[]} Closed branches, whose live leaf the pull may have taken away. They are not mistaken for deletions. */
  closings = [];
  /** @type {string[]} The keys of pulled revisions that the push has yet to move past. They are not mistaken for edits. */
  pulled = [];
  /** @type {Promise<void> | undefined} */
  #copying;
  #hurry = new AbortController();
  /** The count that the server's copy is known to have. */
  #copied = 0;
  #id = '';
  #link;
  #headers;

  /**
   * @param {Link} link
   * @param {() => Promise<Record<string, string>>} headers What the device tells of itself.
   */
  constructor(link, headers) {
    this.#link = link;
    this.#headers = headers;
  }

  async load() {
    const { id, count, pull, push, refused, unanswered, waiting, deletions, closings, pulled } = await readCheckpoint(this.#link.local);
    // An id of PouchDB's own shape gets the server's guard against mixing tenants.
    this.#id = id ?? `${randomId().slice(0, 22)}==`;
    this.refused = refused.length > MANY_REFUSALS ? await stillLeaves(this.#link.local, refused) : refused;
    Object.assign(this, { unanswered, waiting, deletions, closings, pulled });
    if (!count) return;
    const copy = (await this.#readCopy(await this.#headers())) ?? { count: 0, last_seq: 0, push: 0 };
    this.at = copy.count < count ? { count: copy.count, pull: copy.last_seq, push: copy.push } : { count, pull, push };
    this.#copied = Math.min(copy.count, count);
  }

  /** @param {Partial<Positions>} moved */
  async save(moved) {
    const { pull, push } = { ...this.at, ...moved };
    if (pull === this.at.pull && push === this.at.push) return;
    this.at = { count: this.at.count + 1, pull, push };
    await this.store();
    this.#copying ??= this.#keepCopying().finally(() => (this.#copying = undefined));
  }

  /** Writes the device's record. */
  store() {
    const { at, refused, unanswered, waiting, deletions, closings, pulled } = this;
    return updateRecord(this.#link.local, RECORD, () => ({ ...at, id: this.#id, refused, unanswered, waiting, deletions, closings, pulled }));
  }

  /** Brings the server's copy up to date now, so that the next start need not look at these changes again. */
  async flush() {
    this.#hurry.abort();
    await this.#copying;
    this.#hurry = new AbortController();
  }

  async #keepCopying() {
    const { http, signal, fail } = this.#link;
    try {
      while (this.#copied < this.at.count) {
        const copy = await this.#readCopy();
        const { at } = this;
        if ((copy?.count ?? 0) < this.#copied) {
          throw Object.assign(new Error("the server's database has been replaced"), { name: 'interrupted' });
        }
        const body = { _rev: copy?._rev, format: 1, count: at.count, last_seq: at.pull, push: at.push };
        await http.json(this.#copyPath(), { method: 'PUT', body, signal, headers: await this.#headers() });
        this.#copied = at.count;
        await sleep(COPY_INTERVAL, signal, this.#hurry.signal);
      }
    } catch (error) {
      // A copy that cannot be written stays behind, which is safe. The next save tries again.
      if (/** @type {Failure} */ (error).name === 'interrupted') fail(error);
    }
  }

  #copyPath() {
    return `${this.#link.path}/_local/${encodeURIComponent(this.#id)}`;
  }

  /** @param {Record<string, string>} [headers] */
  #readCopy(headers) {
    return this.#link.http.json(this.#copyPath(), { signal: this.#link.signal, headers }).catch(unlessMissing);
  }
}
