// Lets a user's tabs talk, and elects the one that syncs.
import { childOf, ignore, randomId, sleep, timeoutSignal } from './async.js';
/** @import { Message } from './types.js' */

/** How long another tab has to answer. Phones freeze tabs without closing them. */
const TAB_TIMEOUT = 5000;

export class Tabs {
  id = randomId();
  /** @type {Set<(message: Message, from: string) => void>} */
  #listeners = new Set();
  #closed = new AbortController();
  /** @type {BroadcastChannel | undefined} */
  #channel;
  /** @type {Promise<unknown>} Other tabs may hear of this one only once it holds its own lock. */
  #present = Promise.resolve();
  #name;

  /**
   * @param {string} name
   * @param {boolean} shared Whether other tabs see the same storage. If not, or without Web Locks, this tab is alone.
   */
  constructor(name, shared) {
    this.#name = name;
    if (!shared || !globalThis.navigator?.locks) return;
    this.#channel = new BroadcastChannel(name);
    this.#channel.onmessage = ({ data }) => this.#deliver(data.message, data.from);
    this.#present = new Promise((held) => {
      navigator.locks.request(`${name} ${this.id}`, () => (held(undefined), sleep(Infinity, this.#closed.signal))).catch(held);
    });
  }

  /** @param {(message: Message, from: string) => void} listener */
  listen(listener) {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  /** Tells every tab, this one too. @param {Message} message */
  send(message) {
    this.#present.then(() => {
      this.#channel?.postMessage({ message, from: this.id });
      this.#deliver(message, this.id);
    });
  }

  /**
   * Resolves when a tab has closed its gate, or has gone without a word.
   * @param {string} id
   * @param {AbortSignal} signal Makes it resolve too.
   */
  async gone(id, signal) {
    if (this.#channel) await navigator.locks.request(`${this.#name} ${id}`, { signal, mode: 'shared' }, ignore).catch(ignore);
    else await sleep(Infinity, signal, this.#closed.signal);
  }

  /**
   * Runs the work whenever this tab is the leader, until `resign` aborts.
   * @param {(deposed: AbortSignal) => Promise<void>} work
   * @param {AbortSignal} resign
   */
  async lead(work, resign) {
    if (!this.#channel) return work(resign);
    for (let steal = false; !resign.aborted; ) {
      const term = childOf(resign);
      const waiting = childOf(term.signal);
      let working = Promise.resolve();
      const turn = navigator.locks.request(this.#name, steal ? { steal } : { signal: waiting.signal }, () => {
        waiting.abort();
        return (working = work(term.signal));
      });
      steal = false;
      this.#leaderFrozen(waiting.signal).then(() => {
        steal = !waiting.signal.aborted;
        waiting.abort();
      });
      await turn.catch(ignore); // It rejects when the lock is stolen, and when this tab stops waiting in order to steal.
      term.abort();
      await working;
    }
  }

  /** Has the user's other tabs close their gates, and waits until they have, so that none makes a database again. */
  async closeOthers() {
    if (!this.#channel) return;
    this.send({ type: 'wipe' });
    const { held = [] } = await navigator.locks.query();
    const others = held.flatMap(({ name }) => name?.split(`${this.#name} `)[1] ?? []).filter((id) => id !== this.id);
    await Promise.all(others.map((id) => this.gone(id, timeoutSignal(TAB_TIMEOUT))));
  }

  async close() {
    await this.#present;
    this.#listeners.clear();
    this.#closed.abort();
    this.#channel?.close();
    this.#channel = undefined;
  }

  /**
   * Resolves when the leader fails to answer this tab while the user looks at it, or when the signal aborts.
   * @param {AbortSignal} signal
   */
  async #leaderFrozen(signal) {
    for (let answered = true; answered && !signal.aborted; ) {
      answered = globalThis.document?.hidden ?? true;
      if (!answered) this.send({ type: 'ping' });
      const stop = this.listen(({ type }) => (answered ||= type === 'pong' || type === 'leading'));
      await sleep(TAB_TIMEOUT, signal);
      stop();
    }
  }

  /**
   * @param {Message} message
   * @param {string} from
   */
  #deliver(message, from) {
    for (const listener of [...this.#listeners]) listener(message, from);
  }
}
