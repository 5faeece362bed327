// The databases that this tab has open, and what it asks of the leader and hears from it on their behalf.
import { pathOf } from './address.js';
import { deferred, ignore, randomId } from './async.js';
import { noteTold, readUntold } from './refusals.js';
import { keyOf } from './revisions.js';
import { rereadRuled } from './unique-revisions.js';
/** @import { Listeners } from './listeners.js' */
/** @import { Address, Context, Local, Message, Refused, Status } from './types.js' */

/** @typedef {{ address: Address, local: Local, listeners: Listeners, status: Status, preparing?: boolean }} Handle */

export class Handles {
  /** @type {Set<Handle>} */
  #open = new Set();
  /** @type {Map<string, { handle: Handle } & ReturnType<typeof deferred<void>>>} The calls of synced that wait, by ticket. */
  #checks = new Map();
  /** @type {WeakMap<Local, Set<string>>} The refusals that this tab has emitted. */
  #told = new WeakMap();
  #context;
  #gateListeners;

  /**
   * @param {Context} context
   * @param {Listeners} gateListeners
   */
  constructor(context, gateListeners) {
    this.#context = context;
    this.#gateListeners = gateListeners;
    context.tabs.listen((message) => this.#hear(message));
    context.tabs.send({ type: 'joined' });
  }

  /**
   * @param {Handle} handle
   * @param {Promise<unknown>} [prepared] The sync must not begin before this.
   */
  add(handle, prepared) {
    handle.preparing = Boolean(prepared);
    // Storage that fails here fails the sync too, which reports it.
    prepared?.catch(ignore).then(() => {
      handle.preparing = false;
      if (!this.#open.has(handle)) return;
      this.#repeatRequests();
      return this.synced(handle); // Another handle may have started the sync, which then looks at its scope again.
    }).catch(ignore);
    if (this.#context.paused) handle.status = { state: 'paused' };
    this.#open.add(handle);
    this.#sendWants();
    this.retell(handle);
  }

  /**
   * Emits the refusals that came while nobody listened.
   * @param {Handle} [only]
   */
  retell(only) {
    for (const { address, local } of only ? [only] : this.#open) {
      // Storage that fails here fails the sync too, which reports it.
      readUntold(local).then((refusals) => this.#tell(address, refusals)).catch(ignore);
    }
  }

  /**
   * A refusal stays noted in its database until the listeners have taken it.
   * @param {Address} address
   * @param {Refused[]} refusals
   */
  async #tell(address, refusals) {
    if (!refusals.length || !this.#hears('refused', address)) return;
    const local = this.#context.storage.opened(address);
    const told = (local && this.#told.get(local)) ?? new Set();
    if (local) this.#told.set(local, told);
    const news = refusals.filter((refusal) => !told.has(keyOf(refusal)));
    for (const refusal of news) told.add(keyOf(refusal));
    const failed = await Promise.all(news.map((refusal) => this.#emit('refused', { ...address, ...refusal })));
    if (local && news.length) await noteTold(local, news.filter((_, i) => !failed[i])).catch(ignore);
  }

  /**
   * @param {Handle} handle
   * @param {'lost' | 'closed'} state
   */
  end(handle, state) {
    if (!this.#open.delete(handle)) return;
    setStatus(handle, { state });
    for (const [ticket, check] of this.#checks) if (check.handle === handle) this.#settle(ticket, endedError(handle));
    this.#sendWants();
  }

  closeAll() {
    for (const handle of this.#open) this.end(handle, 'closed');
  }

  /** @param {Handle} handle */
  async synced(handle) {
    if (!this.#open.has(handle)) throw endedError(handle);
    const [ticket, check] = [randomId(), deferred()];
    this.#checks.set(ticket, { ...check, handle });
    this.#sendCheck(ticket, handle);
    return check.promise;
  }

  /** @param {boolean} paused */
  setPaused(paused) {
    if (paused === this.#context.paused) return;
    this.#context.paused = paused;
    for (const handle of this.#open) setStatus(handle, { state: paused ? 'paused' : 'syncing' });
    this.#repeatRequests();
  }

  /** @param {Message} message */
  async #hear(message) {
    const { tabs, storage, paused } = this.#context;
    switch (message.type) {
      case 'leading':
        return this.#repeatRequests();
      case 'joined':
        return paused && tabs.send({ type: 'pause', paused });
      case 'checked':
        return this.#settle(message.ticket, message.error && Object.assign(new Error(), message.error));
      case 'status':
        rereadRuled(storage.opened(message.address));
        return paused || this.#at(message.address).forEach((handle) => setStatus(handle, message.status));
      case 'refused':
        return this.#tell(message.address, message.refusals);
      case 'lost':
        return tabs.send({ type: 'handled', ticket: message.ticket, heard: this.#hears('lost', message.unsynced), failed: await this.#emit('lost', message.unsynced) });
      case 'ended':
        if (message.destroyed) storage.forget(message.address);
        for (const handle of this.#at(message.address)) this.end(handle, 'lost');
        return tabs.send({ type: 'handled', ticket: message.ticket, heard: true, failed: false });
    }
  }

  /**
   * @param {string} type
   * @param {Address} event
   * @returns {Promise<boolean>} Whether a listener failed.
   */
  async #emit(type, event) {
    return (await Promise.all(this.#listenersAt(event).map((listeners) => listeners.emit(type, event)))).includes(true);
  }

  /**
   * @param {string} type
   * @param {Address} address
   */
  #hears(type, address) {
    return this.#listenersAt(address).some((listeners) => listeners.has(type));
  }

  /** @param {Address} address */
  #listenersAt(address) {
    return [...this.#at(address).map((handle) => handle.listeners), this.#gateListeners];
  }

  /** @param {Address} address */
  #at(address) {
    return [...this.#open].filter((handle) => pathOf(handle.address) === pathOf(address));
  }

  #sendWants() {
    this.#context.tabs.send({ type: 'wants', addresses: [...this.#open].flatMap((handle) => (handle.preparing ? [] : handle.address)) });
  }

  /**
   * @param {string} ticket
   * @param {Handle} handle
   */
  #sendCheck(ticket, { address, preparing }) {
    if (!preparing) this.#context.tabs.send({ type: 'check', address, ticket });
  }

  #repeatRequests() {
    this.#sendWants();
    for (const [ticket, { handle }] of this.#checks) this.#sendCheck(ticket, handle);
  }

  /**
   * @param {string} ticket
   * @param {Error} [error]
   */
  #settle(ticket, error) {
    const check = this.#checks.get(ticket);
    this.#checks.delete(ticket);
    if (error) check?.reject(error);
    else check?.resolve();
  }
}

/**
 * @param {Handle} handle
 * @param {Status} status
 */
function setStatus(handle, status) {
  if (JSON.stringify(status) !== JSON.stringify(handle.status)) handle.listeners.emit('status', (handle.status = status));
}

/** @param {Handle} handle */
const endedError = ({ address, status }) => Object.assign(new Error(`${pathOf(address)} is ${status.state}`), { name: status.state });
