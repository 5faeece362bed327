// Carries the news of local writes to and from Workers.
//
// PouchDB tells other tabs of a write through localStorage, which a Worker lacks. So a live feed in a Worker misses the
// tabs' writes, and theirs miss the Worker's. Once a user has a gate in a Worker, all gates pass that news on themselves.
import { pathOf } from './address.js';
import { ignore } from './async.js';
/** @import { Address, Context, Local } from './types.js' */

/** @param {Context} context */
export function relayWrites({ tabs, storage, closed }) {
  /** @type {Map<string, Local> | undefined} The databases that are watched, by path. */
  let watched;

  /**
   * @param {Address} address
   * @param {Local} local
   */
  async function watch(address, local) {
    watched?.set(pathOf(address), local);
    /** @type {ReturnType<typeof setTimeout> | undefined} */
    let timer;
    const announce = () => (timer ??= setTimeout(() => {
      timer = undefined;
      tabs.send({ type: 'written', address });
    }));
    const since = (await local.info()).update_seq;
    if (closed.aborted) return;
    const changes = local.changes({ since, live: true }).on('change', announce).on('error', ignore);
    closed.addEventListener('abort', () => changes.cancel());
    announce(); // For what was written before the watch began.
  }

  tabs.listen((message, from) => {
    if (message.type === 'joined' && !globalThis.document) tabs.send({ type: 'worker' });
    if (message.type === 'worker' && !watched) {
      watched = new Map();
      storage.forEachOpened((address, local) => watch(address, local).catch(ignore));
    }
    // After any write, even an empty one, PouchDB has this tab's live feeds look for changes.
    if (message.type === 'written' && from !== tabs.id) watched?.get(pathOf(message.address))?.bulkDocs([]).catch(ignore);
  });
}
