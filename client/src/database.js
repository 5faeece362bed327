// What gate.database returns.
import { localUrl, signUrl } from './attachment-urls.js';
import { listConflicts, resolveConflict } from './conflicts.js';
import { Listeners } from './listeners.js';
import { askRevert } from './reverts.js';
import { leavesOf } from './revisions.js';
import { logFailure, watchQuery } from './watch.js';
/** @import { Handle, Handles } from './handles.js' */
/** @import { Address, Context, Doc, Query } from './types.js' */

export class Database {
  /** @type {Handle} */
  #handle;
  #handles;
  #context;

  /**
   * @param {Context} context
   * @param {Handles} handles
   * @param {Address} address
   */
  constructor(context, handles, address) {
    this.#context = context;
    this.#handles = handles;
    this.local = context.storage.open(address);
    this.#handle = { address, local: this.local, listeners: new Listeners(['status', 'refused', 'lost']), status: { state: 'syncing' } };
    handles.add(this.#handle);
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
    const local = await localUrl(this.local, id, attachment);
    return local ?? { url: await signUrl(this.#context, this.#handle.address, { id, attachment }), release() {} };
  }

  close() {
    this.#handles.end(this.#handle, 'closed');
  }
}
