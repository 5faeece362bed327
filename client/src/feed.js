// Follows the changes of all databases over one connection, POST /__changes.
import { sleep } from './async.js';
import { serverError } from './http.js';
/** @import { Http } from './http.js' */
/** @import { Address, Page, Seq } from './types.js' */

/** The server sends a heartbeat every ten seconds. */
const SILENCE = 35_000;
/** Databases tend to be opened together. Waiting this long lets them share a new connection. */
const GATHER = 50;
/** The least time between connections that the server ends without a line. */
const MIN_LIFETIME = 1000;

/**
 * @typedef {object} Follower
 * @property {Address} address
 * @property {string} [subset]
 * @property {Seq} since
 * @property {(page: Page) => void} onPage After a page with `pending`, no more come.
 * @property {(error: unknown) => void} onError
 */

export class Feed {
  /** @type {Set<Follower>} */
  #followers = new Set();
  /** @type {AbortController | undefined} */
  #connection;
  #http;

  /** @param {Http} http */
  constructor(http) {
    this.#http = http;
  }

  /**
   * @param {Follower} follower
   * @returns {() => void} Ends the following.
   */
  follow(follower) {
    this.#followers.add(follower);
    this.#reconnect();
    return () => void (this.#followers.delete(follower) && this.#reconnect());
  }

  async #reconnect() {
    this.#connection?.abort();
    const { signal } = (this.#connection = new AbortController());
    if (!this.#followers.size) return;
    await sleep(GATHER, signal);
    try {
      // The server ends the reply when the token expires, and at its --max-longpoll.
      while (!signal.aborted && this.#followers.size) {
        const began = Date.now();
        if (!(await this.#read([...this.#followers], signal))) await sleep(began + MIN_LIFETIME - Date.now(), signal);
      }
    } catch (error) {
      if (signal.aborted) return;
      for (const follower of [...this.#followers]) follower.onError(error);
    }
  }

  /**
   * @param {Follower[]} followers
   * @param {AbortSignal} signal
   * @returns {Promise<boolean>} Whether there was a line.
   */
  async #read(followers, signal) {
    // Where a reply can be read only once it is whole, the server must end it at the first news.
    const once = !this.#http.streams || undefined;
    const body = { databases: followers.map(({ address, subset, since }) => ({ ...address, subset, since })), once };
    let [unfinished, heard] = ['', false];
    await this.#http.stream('/__changes', { body, signal, silence: SILENCE }, (text) => {
      const lines = (unfinished + text).split('\n');
      unfinished = lines.pop() ?? '';
      for (const line of lines.filter(Boolean).map((json) => JSON.parse(json))) {
        heard = true;
        const follower = followers[line.index];
        if (!this.#followers.has(follower)) continue;
        // The server has stopped following this one, so there is no need for a new connection without it.
        if (line.error || line.pending) this.#followers.delete(follower);
        if (line.error) {
          follower.onError(serverError(line));
        } else {
          follower.since = line.last_seq;
          follower.onPage(line);
        }
      }
    });
    return heard;
  }
}
