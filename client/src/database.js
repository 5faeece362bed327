// What gate.database returns.
import { pathOf } from './address.js';
import { localUrl, signUrl } from './attachment-urls.js';
import { listConflicts, resolveConflict } from './conflicts.js';
import { Listeners } from './listeners.js';
import { askRevert } from './reverts.js';
import { leavesOf } from './revisions.js';
import { checkSubsets, openScope, readScope, storeChoice } from './scope.js';
import { guardWrites } from './unique-revisions.js';
import { logFailure, watchQuery } from './watch.js';
/** @import { Handle, Handles } from './handles.js' */
/** @import { Address, Context, Doc, Failure, Query, Revision, Scope, Subsets } from './types.js' */
/** @import { Request } from './http.js' */

const DEFAULT_CACHE_SIZE = 200 << 20;
/** The most versions that the server lists at once. */
const HISTORY_PAGE = 200;

export class Database {
  /** @type {Handle} */
  #handle;
  #handles;
  #context;
  #cacheSize;
  /** @type {Map<string, string>} By id, the newest revision that `history` has listed. */
  #listed = new Map();

  /**
   * @param {Context} context
   * @param {Handles} handles
   * @param {Address} address
   * @param {Scope} [scope]
   */
  constructor(context, handles, address, { subsets, attachments, cacheSize = DEFAULT_CACHE_SIZE } = {}) {
    if (subsets !== undefined) checkSubsets(subsets);
    if (attachments !== undefined && attachments !== 'lazy') throw new TypeError("attachments can only be 'lazy'");
    if (typeof cacheSize !== 'number' || !(cacheSize >= 0)) throw new TypeError('cacheSize is a number of bytes');
    this.#cacheSize = cacheSize;
    this.#context = context;
    this.#handles = handles;
    this.local = context.storage.open(address);
    if (address.database[0] !== '_') guardWrites(this.local);
    this.#handle = { address, local: this.local, listeners: new Listeners(['status', 'refused', 'lost']), status: { state: 'syncing' } };
    handles.add(this.#handle, (subsets || attachments) && openScope(this.local, { subsets, attachments }));
  }

  get status() {
    return this.#handle.status;
  }

  /**
   * @param {PropertyKey} type
   * @param {(event: any) => unknown} listener
   */
  on(type, listener) {
    if (type === 'refused') this.#handles.retell(this.#handle);
    return this.#handle.listeners.add(type, listener);
  }

  synced() {
    return this.#handles.synced(this.#handle);
  }

  /**
   * @param {Query<any>} query
   * @param {(docs: any[]) => unknown} callback
   * @param {(error: unknown) => unknown} [onError]
   */
  watch(query, callback, onError = logFailure) {
    const endIfEnded = () => {
      const { state } = this.status;
      if (state === 'lost' || state === 'closed') stop();
      // A lost team's documents must not stay on the screen.
      if (state === 'lost') callback([]);
    };
    const stopWatching = watchQuery(this.local, query, callback, onError);
    const stopListening = this.on('status', endIfEnded);
    function stop() {
      stopWatching();
      stopListening();
    }
    endIfEnded();
    return stop;
  }

  /** @param {Subsets | null} subsets */
  async select(subsets) {
    if (subsets !== null) checkSubsets(subsets);
    const wanted = JSON.stringify(subsets);
    const { choice } = await readScope(this.local);
    await storeChoice(this.local, JSON.parse(wanted));
    await this.synced().catch(async (/** @type {Failure} */ error) => {
      // A choice that the server will not take must not block the sync.
      if ([400, 404, 413].includes(error.status ?? 0) && JSON.stringify((await readScope(this.local)).choice) === wanted) await storeChoice(this.local, choice);
      throw error;
    });
  }

  /**
   * @param {string} id
   * @param {{ limit?: number, before?: string }} [options]
   */
  async history(id, { limit = 50, before = '' } = {}) {
    const versions = [];
    do {
      const page = await this.#ask('_history', id, {}, `?limit=${Math.min(limit - versions.length, HISTORY_PAGE)}&before=${encodeURIComponent(before)}`);
      if (!before) this.#listed.set(id, page.rows[0]?.rev);
      versions.push(...page.rows);
      before = page.next;
    } while (before && versions.length < limit);
    return versions;
  }

  /**
   * @param {string} id
   * @param {string} rev
   */
  async restore(id, rev, current = this.#listed.get(id)) {
    const written = await this.#ask('_history', id, { body: { rev, current } });
    if (current) this.#listed.set(id, written.rev); // Another version of the same list can follow.
    await this.synced();
  }

  async refusals() {
    const { http, closed: signal } = this.#context;
    return (await http.json(`${pathOf(this.#handle.address)}/_refused`, { signal, large: true })).rows;
  }

  /** @param {Revision} refusal */
  async dismiss({ id, rev }) {
    await this.#ask('_refused', id, { method: 'DELETE' }, `?rev=${encodeURIComponent(rev)}`);
  }

  /** @param {Revision} refusal */
  async retry({ id, rev }) {
    await this.#ask('_refused', id, { body: {} }, `?rev=${encodeURIComponent(rev)}`);
    await this.synced();
  }

  /**
   * @param {string} route
   * @param {string} id
   * @param {Partial<Request>} [request]
   */
  #ask(route, id, request, query = '') {
    if (!id || typeof id !== 'string') throw new TypeError("the document's id is missing");
    const { http, closed: signal } = this.#context;
    return http.json(`${pathOf(this.#handle.address)}/${route}/${encodeURIComponent(id)}${query}`, { ...request, signal });
  }

  conflicts() {
    return listConflicts(this.local);
  }

  /**
   * @param {string} id
   * @param {object | ((versions: Doc[]) => object | Promise<object>)} choice
   */
  resolve(id, choice) {
    return resolveConflict(this.local, id, choice);
  }

  /** @param {string} id */
  async revert(id) {
    if (typeof id !== 'string') throw new TypeError("revert needs the document's id");
    // In the profile and the teams, the server undoes every refused edit by itself.
    if (this.#handle.address.database[0] !== '_') await askRevert(this.local, id, await leavesOf(this.local, id));
    await this.synced();
  }

  /**
   * @param {string} id
   * @param {string} attachment
   */
  async attachmentUrl(id, attachment) {
    const local = await localUrl(this.#context, { ...this.#handle, cacheSize: this.#cacheSize }, id, attachment);
    return local ?? { url: await signUrl(this.#context, this.#handle.address, { id, attachment }), release() {} };
  }

  close() {
    this.#handles.end(this.#handle, 'closed');
  }
}
