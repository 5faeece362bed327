// The work of the one tab that syncs: every database that any tab has open.
import { TEAMS, pathOf } from './address.js';
import { childOf, ignore, sleep } from './async.js';
import { identifyDevice } from './device.js';
import { Feed } from './feed.js';
import { unreachable } from './http.js';
import { LostTeams } from './lost-teams.js';
import { Replication } from './replication.js';
import { hasSafeSequences, unlessMissing } from './storage.js';
/** @import { Address, Context, Device, Message } from './types.js' */

export class Leader {
  /** @type {Map<string, Address[]>} What each tab has open. */
  #wants = new Map();
  /** @type {Map<string, Replication>} By path. */
  #running = new Map();
  /** @type {Set<Promise<void>>} */
  #stopping = new Set();
  /** @type {Promise<Device | void> | undefined} */
  #device;
  #context;
  #deposed;
  #feed;
  #lost;

  /**
   * @param {Context} context
   * @param {AbortSignal} deposed
   */
  constructor(context, deposed) {
    this.#context = context;
    this.#deposed = deposed;
    this.#feed = new Feed(context.http);
    this.#lost = new LostTeams(context, deposed, {
      tabs: () => [...this.#wants.keys()],
      reconcile: () => this.#reconcile(),
    });
  }

  async run() {
    const { tabs, http } = this.#context;
    const stopListening = tabs.listen((message, from) => this.#hear(message, from));
    const each = (/** @type {(replication: Replication) => void} */ action) => () => this.#running.forEach(action);
    const until = { signal: this.#deposed };
    globalThis.addEventListener?.('online', each((replication) => replication.wake()), until);
    // The feed's connection would notice only when its heartbeat fails to come.
    globalThis.addEventListener?.('offline', each((replication) => replication.interrupt(unreachable(http.url, 'the device is offline'))), until);
    tabs.send({ type: 'leading' });

    await sleep(Infinity, this.#deposed);
    stopListening();
    await this.#reconcile();
  }

  /**
   * @param {Message} message
   * @param {string} from
   */
  #hear(message, from) {
    const { tabs } = this.#context;
    if (message.type === 'ping') tabs.send({ type: 'pong' });
    if (message.type === 'pause') this.#reconcile();
    if (message.type === 'wants') this.#noteWants(from, message.addresses);
    if (message.type === 'check') {
      const { address, ticket } = message;
      // A check that gets no answer is asked again when the sync resumes, or of the next leader.
      this.#check(address).then(
        () => tabs.send({ type: 'checked', ticket }),
        ({ name, message, status }) => name === 'stopped' || tabs.send({ type: 'checked', ticket, error: { name, message, status } }),
      );
    }
  }

  /** @param {Address} address */
  async #check(address) {
    await (this.#running.get(pathOf(address))?.check() ?? Promise.reject({ name: 'stopped' }));
  }

  /**
   * @param {string} tab
   * @param {Address[]} addresses
   */
  #noteWants(tab, addresses) {
    const { tabs } = this.#context;
    if (!this.#wants.has(tab) && tab !== tabs.id) {
      const watching = childOf(this.#deposed);
      tabs.gone(tab, watching.signal).then(() => {
        watching.abort();
        this.#wants.delete(tab);
        this.#reconcile();
      });
    }
    this.#wants.set(tab, addresses);
    this.#reconcile();
    for (const address of addresses) {
      const status = this.#running.get(pathOf(address))?.status;
      if (status) tabs.send({ type: 'status', address, status });
    }
  }

  /** Starts and stops replications to match what is wanted. It resolves when the unwanted ones have stopped. */
  async #reconcile() {
    const addresses = this.#deposed.aborted || this.#context.paused ? [] : [...this.#wants.values()].flat();
    const wanted = new Map(addresses.filter((address) => !this.#lost.isLeaving(address)).map((address) => [pathOf(address), address]));
    for (const [path, replication] of this.#running) {
      if (wanted.has(path)) continue;
      this.#running.delete(path);
      const stopping = replication.stop().finally(() => this.#stopping.delete(stopping));
      this.#stopping.add(stopping);
    }
    for (const [path, address] of wanted) {
      if (!this.#running.has(path)) this.#running.set(path, this.#start(address));
    }
    await Promise.all(this.#stopping);
  }

  /** @param {Address} address */
  #start(address) {
    const { tabs, http, storage } = this.#context;
    return new Replication(address, storage.open(address), {
      http,
      feed: this.#feed,
      device: address.database[0] === '_' ? undefined : (this.#device ??= identifyDevice(this.#context).catch(ignore)),
      prepare: (forbidden) => this.#prepare(address, forbidden),
      onRefused: (refusals) => tabs.send({ type: 'refused', address, refusals }),
      onStatus: (status) => tabs.send({ type: 'status', address, status }),
      // If the sweep fails, so does the sync of the teams, and both are tried again.
      onQuiet: async () => void (address.database === TEAMS.database && (await this.#lost.sweep())),
    });
  }

  /**
   * A team that was made offline must reach the server before its databases can. And a 403 may mean a lost team.
   * @param {Address} address
   * @param {boolean} forbidden
   */
  async #prepare(address, forbidden) {
    const { tenant } = address;
    const teams = this.#context.storage.open(TEAMS);
    if (!hasSafeSequences(teams)) {
      const message = "PouchDB's indexeddb adapter loses edits when two tabs are open, so it is not synced. Use the default adapter";
      throw Object.assign(new Error(message), { name: 'unsupported_adapter' });
    }
    if (!tenant) return;
    const team = await teams.get(tenant).catch(unlessMissing);
    if (forbidden && !team) await this.#lost.noteForbidden(address);
    if (forbidden || (team && !team.userIds)) await this.#check(TEAMS);
  }
}
