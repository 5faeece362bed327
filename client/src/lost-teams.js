// Destroys the local data of teams that the user has lost, once the app has had its unsynced edits.
import { TEAMS } from './address.js';
import { childOf, randomId } from './async.js';
import { readCheckpoint } from './checkpoint.js';
import { unsyncedDocuments } from './push.js';
/** @import { Address, Context, Unsynced } from './types.js' */

/** How often `lost` is emitted for one database, if the app goes on writing to it meanwhile. */
const MAX_HANDOVERS = 3;

export class LostTeams {
  /** @type {Set<string>} The tenants that gave this device documents, and later a 403. */
  #shut = new Set();
  /** @type {Set<string | undefined>} The tenants whose databases must not sync just now. */
  #leaving = new Set();
  /** @type {Set<string>} The tenants whose edits no listener took. They are offered again at the next start. */
  #kept = new Set();
  #context;
  #signal;
  #leader;

  /**
   * @param {Context} context
   * @param {AbortSignal} signal
   * @param {{ tabs(): string[], reconcile(): Promise<void> }} leader
   */
  constructor(context, signal, leader) {
    this.#context = context;
    this.#signal = signal;
    this.#leader = leader;
  }

  /** @param {Address} address */
  isLeaving({ tenant }) {
    return this.#leaving.has(tenant);
  }

  /**
   * A team that is lost before its own document has arrived leaves no deletion to pull.
   * @param {Address} address
   */
  async noteForbidden(address) {
    const { pull } = await readCheckpoint(this.#context.storage.open(address));
    if (pull && address.tenant) this.#shut.add(address.tenant);
  }

  /**
   * A 403 is not enough to destroy data on: a firewall or a suspension gives one too. Nor is a deleted team
   * document, which may be the app's own and yet be refused. So both that and the server's list must agree.
   * @returns {Promise<void>} Resolves once the syncs of lost teams are told to stop.
   */
  async sweep() {
    const { storage, http } = this.#context;
    const stored = await storage.list();
    const { rows } = await storage.open(TEAMS).allDocs({ keys: [...new Set(stored.flatMap(({ tenant }) => tenant ?? []))] });
    const deleted = rows.filter((row) => ('value' in row ? row.value.deleted : this.#shut.has(row.key))).map((row) => row.key);
    if (!deleted.length) return;
    /** @type {{ _id: string }[]} */
    const teams = await http.json('/__tenants', { signal: this.#signal });
    for (const tenant of deleted) {
      if (this.#leaving.has(tenant) || this.#kept.has(tenant) || teams.some(({ _id }) => _id === tenant)) continue;
      this.#leave(tenant).catch((error) => console.error(`couchgate-client: the local data of ${tenant} is kept:`, error));
    }
  }

  /** @param {string} tenant */
  async #leave(tenant) {
    const { storage } = this.#context;
    this.#leaving.add(tenant);
    try {
      await this.#leader.reconcile();
      for (const address of (await storage.list()).filter((stored) => stored.tenant === tenant)) {
        const taken = await this.#handOver(address);
        if (this.#signal.aborted) return;
        if (taken) await storage.destroy(address);
        else this.#kept.add(tenant);
        await this.#askTabs({ type: 'ended', address, destroyed: taken });
      }
    } finally {
      this.#leaving.delete(tenant);
      this.#leader.reconcile();
    }
  }

  /**
   * @param {Address} address
   * @returns {Promise<boolean>} Whether the app has taken every edit.
   */
  async #handOver(address) {
    const local = this.#context.storage.open(address);
    for (let round = 0, handed; ; round++) {
      const { update_seq } = await local.info();
      if (update_seq === handed) return true;
      if (round === MAX_HANDOVERS) return false;
      handed = update_seq;
      const docs = await unsyncedDocuments(local);
      const { heard, failed } = await this.#askTabs({ type: 'lost', unsynced: { ...address, docs } });
      if (failed || (docs.length && !heard)) return false;
    }
  }

  /**
   * Sends a message, and waits until every tab has handled it or has gone.
   * @param {{ type: 'lost', unsynced: Unsynced } | { type: 'ended', address: Address, destroyed: boolean }} message
   * @returns {Promise<{ heard: boolean, failed: boolean }>} Whether there was a listener, and whether one failed.
   */
  async #askTabs(message) {
    const { tabs } = this.#context;
    const ticket = randomId();
    const waits = new Map(this.#leader.tabs().map((tab) => [tab, childOf(this.#signal)]));
    let [heard, failed] = [false, false];
    const stop = tabs.listen((reply, from) => {
      if (reply.type !== 'handled' || reply.ticket !== ticket) return;
      heard ||= reply.heard;
      failed ||= reply.failed;
      waits.get(from)?.abort();
    });
    tabs.send({ ...message, ticket });
    await Promise.all([...waits].map(([tab, wait]) => tabs.gone(tab, wait.signal).then(() => wait.abort())));
    stop();
    return { heard, failed };
  }
}
