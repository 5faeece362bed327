// What connect returns.
import { PROFILE, TEAMS, addressOf } from './address.js';
import { childOf, ignore, throwIfAborted } from './async.js';
import { signUrl } from './attachment-urls.js';
import { Database } from './database.js';
import { signedFetch } from './fetch.js';
import { Handles } from './handles.js';
import { Http } from './http.js';
import { Leader } from './leader.js';
import { Listeners } from './listeners.js';
import { unsyncedDocuments } from './push.js';
import { relayWrites } from './relay.js';
import { Storage } from './storage.js';
import { Tabs } from './tabs.js';
import { Profile, Teams } from './teams.js';
import { Tokens } from './tokens.js';
/** @import { Context, Local, Options, Place, Scope } from './types.js' */

export class Gate {
  #listeners = new Listeners(['refused', 'lost', 'closed']);
  #closed = childOf();
  /** @type {Promise<void> | undefined} */
  #closing;
  /** @type {Context} */
  #context;
  #handles;
  #leading;

  /** @param {Options<Local>} options */
  constructor(options) {
    const storage = new Storage(options);
    const http = new Http(options.url, new Tokens(options, storage));
    const { adapter } = /** @type {any} */ (storage.open(TEAMS));
    const inIndexedDB = ['idb', 'indexeddb'].includes(adapter);
    const tabs = new Tabs(storage.name, inIndexedDB);
    const context = (this.#context = { storage, http, tabs, paused: false, deviceName: options.deviceName, closed: this.#closed.signal });
    if (inIndexedDB) relayWrites(context);
    // Otherwise a browser that is short of space may evict edits that exist nowhere else.
    if (inIndexedDB && options.persist !== false) globalThis.navigator?.storage?.persist?.().catch(ignore);
    this.#handles = new Handles(context, this.#listeners);
    tabs.listen((message, from) => {
      if (message.type === 'pause' && from !== tabs.id) this.#handles.setPaused(message.paused);
      if (message.type === 'wipe' && from !== tabs.id) this.#closing ??= this.#close('elsewhere');
      if (message.type === 'status' && message.status.error?.name === 'InvalidStateError') this.#closeIfCutOff();
    });
    this.profile = new Profile(context, this.#handles);
    this.teams = new Teams(context, this.#handles);
    this.fetch = signedFetch(http, context.closed);
    this.#leading = tabs.lead((deposed) => new Leader(context, deposed).run(), context.closed);
  }

  /**
   * @param {string} name
   * @param {Place & Scope} place
   */
  database(name, place) {
    throwIfAborted(this.#closed.signal);
    return new Database(this.#context, this.#handles, addressOf(name, place), place);
  }

  /**
   * @param {PropertyKey} type
   * @param {(event: any) => unknown} listener
   */
  on(type, listener) {
    if (type === 'refused') this.#handles.retell();
    return this.#listeners.add(type, listener);
  }

  /**
   * @param {string} name
   * @param {Place & { id: string, attachment: string, ttl?: number }} options
   */
  async signUrl(name, options) {
    const address = addressOf(name, options);
    return signUrl(this.#context, address, { id: options.id, attachment: options.attachment, ttl: options.ttl });
  }

  async unsynced() {
    throwIfAborted(this.#closed.signal);
    const { storage } = this.#context;
    const addresses = [PROFILE, TEAMS, ...(await storage.list())];
    const all = await Promise.all(addresses.map(async (address) => ({ ...address, docs: await unsyncedDocuments(storage.open(address)) })));
    return all.filter(({ docs }) => docs.length);
  }

  pause() {
    this.#setPaused(true);
  }

  resume() {
    this.#setPaused(false);
  }

  /** @param {boolean} paused */
  #setPaused(paused) {
    this.#handles.setPaused(paused);
    this.#context.tabs.send({ type: 'pause', paused });
  }

  async close({ wipe = false } = {}) {
    if (this.#closing && wipe) throw new Error('this gate is closed already; connect again to wipe');
    await (this.#closing ??= this.#close(wipe && 'here'));
  }

  /** A browser that clears the site's data closes its databases, and a PouchDB never opens its own again. */
  async #closeIfCutOff() {
    const { storage } = this.#context;
    if (await storage.opened(TEAMS)?.info().catch(ignore)) return;
    const left = await indexedDB.databases?.().catch(ignore);
    const cleared = left?.every(({ name }) => !name?.includes(`${storage.name}.`));
    this.#closing ??= this.#close(cleared ? 'elsewhere' : false);
  }

  /** @param {false | 'here' | 'elsewhere'} wiped */
  async #close(wiped) {
    const { storage, tabs } = this.#context;
    this.#closed.abort(Object.assign(new Error('the gate is closed'), { name: 'closed' }));
    this.#handles.closeAll();
    await this.#leading;
    if (wiped === 'here') {
      await tabs.closeOthers();
      await storage.wipe();
    }
    await storage.close();
    await tabs.close();
    this.#listeners.emit('closed', { wiped: Boolean(wiped) });
  }
}
