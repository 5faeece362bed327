// Keeps one database in sync, for as long as it is wanted and whatever fails.
import { pathOf } from './address.js';
import { backOff, childOf, deferred, ignore, sleep, started, throwIfAborted, within } from './async.js';
import { Checkpoint } from './checkpoint.js';
import { Reporter } from './device.js';
import { isPassing } from './http.js';
import { PAGE_SIZE, listChanges, puller } from './pull.js';
import { Push } from './push.js';
import { askedReverts, doReverts } from './reverts.js';
import { enterScope, readScope } from './scope.js';
import { noteRuled } from './unique-revisions.js';
/** @import { Feed } from './feed.js' */
/** @import { Http } from './http.js' */
/** @import { Address, Device, Failure, Link, Local, Page, Refused, Seq, Status } from './types.js' */

/** The pages of the feed that may wait for a busy sync. With more, it lists the changes itself. */
const MAX_WAITING_PAGES = 20;
/** How long stopping waits for the server to take the last checkpoint. */
const FLUSH_TIME = 1000;
/** Ends an attempt when the app has chosen other subsets. The next begins at once. */
const SCOPE_CHANGED = new Error('the choice of subsets has changed');

/**
 * @typedef {object} Owner
 * @property {Http} http
 * @property {Feed} feed
 * @property {Promise<Device | void>} [device] For the profile and the teams, the device tells nothing.
 * @property {(status: Status) => void} onStatus
 * @property {(refusals: Refused[]) => void} onRefused
 * @property {() => Promise<void>} onQuiet Runs when nothing is left to do, before checks are answered.
 * @property {(forbidden: boolean) => Promise<void>} prepare Runs before each attempt, and after a 403.
 */

export class Replication {
  /** @type {Status} */
  status = { state: 'syncing' };
  #stopped = childOf();
  /** Aborted after `#stopped`, once the server has had its time to take the last checkpoint. */
  #flushed = childOf();
  /** Aborted to end a wait for news, or the pause after a failure. */
  #wake = new AbortController();
  /** @type {AbortController | undefined} */
  #attempt;
  /** @type {Checkpoint | undefined} */
  #checkpoint;
  /** @type {ReturnType<typeof deferred<void>>[]} The callers of `check`. */
  #checks = [];
  /** Counts the reasons to ask the server for changes. A listing answers those that came before it began. */
  #asked = 0;
  #failures = 0;
  #push = new Push({ sending: () => this.#report({ state: 'syncing' }), refused: (refusals) => this.#owner.onRefused(refusals) });
  #reporter;
  #running;
  #owner;

  /**
   * @param {Address} address
   * @param {Local} local
   * @param {Owner} owner
   */
  constructor(address, local, owner) {
    this.address = address;
    this.local = local;
    this.#owner = owner;
    const countWaiting = (/** @type {number} */ since) => this.#push.countWaiting(local, since);
    this.#reporter = new Reporter({ address, local, http: owner.http, device: owner.device, signal: this.#stopped.signal, countWaiting });
    this.#running = this.#run();
  }

  /** Resolves once the server has been asked afresh, and nothing is left to pull or push. */
  check() {
    const check = deferred();
    this.#checks.push(check);
    this.#asked++;
    this.wake();
    return check.promise;
  }

  wake() {
    this.#wake.abort();
  }

  /** @param {Failure} error */
  interrupt(error) {
    this.#attempt?.abort(error);
  }

  async stop() {
    const reason = Object.assign(new Error('the sync has stopped'), { name: 'stopped' });
    this.#stopped.abort(reason);
    for (const check of this.#checks.splice(0)) check.reject(reason);
    if (this.status.state === 'synced' && this.#checkpoint) await within(FLUSH_TIME, this.#checkpoint.flush());
    this.#flushed.abort(reason);
    // A write to the local database is let finish, but the app's getToken may never return.
    await within(FLUSH_TIME, this.#running);
  }

  async #run() {
    const stopped = this.#stopped.signal;
    while (!stopped.aborted) {
      const attempt = (this.#attempt = childOf(stopped));
      /** @type {Link} */
      const link = { local: this.local, http: this.#owner.http, path: pathOf(this.address), signal: attempt.signal, fail: (e) => attempt.abort(e) };
      this.#wake = new AbortController();
      await this.#owner.prepare(false).then(() => this.#sync(link)).catch(link.fail);
      /** @type {Failure} */
      const error = attempt.signal.reason;
      this.#push.forgetPulled();
      if (error.status === 403 && !stopped.aborted) await this.#owner.prepare(true).catch(ignore);
      if (stopped.aborted) return;
      // A subset that has ended is simply defined again, unless that keeps happening.
      if (error === SCOPE_CHANGED || (error.status === 410 && !this.#failures++)) continue;
      this.#fail(error);
      await sleep(error.retryAfter ?? 0, stopped);
      await sleep(backOff(this.#failures++), stopped, this.#wake.signal);
    }
  }

  /**
   * Takes turns at a page of the pull and a few seconds of the push. It ends only by throwing.
   * @param {Link} link
   */
  async #sync(link) {
    throwIfAborted(link.signal);
    let scopeChecked = this.#asked;
    const scope = await readScope(link.local);
    if (this.address.database[0] !== '_') await noteRuled(link, await enterScope(link, scope));
    // The checkpoint's requests end with a failed attempt, but outlast one that is stopped.
    const copying = childOf(this.#flushed.signal);
    link.signal.addEventListener('abort', () => this.#stopped.signal.aborted || copying.abort(link.signal.reason));
    const checkpoint = (this.#checkpoint = new Checkpoint({ ...link, signal: copying.signal }, () => this.#reporter.headers()));
    await checkpoint.load();
    await this.#push.recall(link, checkpoint);
    const pull = puller(link, checkpoint, !(await link.local.info()).update_seq, this.#push);
    const list = (/** @type {Seq} */ since) => ({ asked: this.#asked, page: started(listChanges(link, since)) });
    /** @type {Page[]} */
    const fromFeed = [];
    /** @type {(() => void) | undefined} */
    let unfollow;
    link.signal.addEventListener('abort', () => unfollow?.());
    const onPage = (/** @type {Page} */ page) => {
      if (page.pending || fromFeed.push(page) > MAX_WAITING_PAGES) {
        unfollow?.();
        unfollow = undefined;
        fromFeed.length = 0;
        this.#asked++;
      }
      this.wake();
    };

    /** @type {ReturnType<typeof list> | undefined} */
    let listing = list(checkpoint.at.pull);
    /** @type {{ error: Failure, until: number } | undefined} A push that fails must not hold up the pull. */
    let pushFailure;
    for (let answered = -1, done = 0; ; ) {
      throwIfAborted(link.signal);
      this.#wake = new AbortController();
      if (scopeChecked < this.#asked) {
        scopeChecked = this.#asked;
        if (JSON.stringify(await readScope(link.local)) !== JSON.stringify(scope)) {
          await checkpoint.flush();
          throw SCOPE_CHANGED;
        }
      }
      if (answered < this.#asked) listing ??= list(checkpoint.at.pull);
      if (listing) {
        /** @type {Page} */
        const page = await listing.page;
        answered = listing.asked;
        // The next page is listed while this one is pulled.
        listing = page.results.length < PAGE_SIZE ? undefined : list(page.last_seq);
        const total = done + page.results.length + (page.pending ?? 0);
        const advance = (/** @type {number} */ rows) => this.#report({ state: 'syncing', progress: { done: (done += rows), total } });
        if (page.results.length) advance(0);
        await pull(page, advance, listing?.page);
        throwIfAborted(link.signal);
        if (!listing) unfollow ??= this.#owner.feed.follow({ address: this.address, subset: link.subset, since: page.last_seq, onPage, onError: link.fail });
      } else if (fromFeed.length) {
        await pull(/** @type {Page} */ (fromFeed.shift()), ignore);
      }

      let pushed = false;
      if (!pushFailure || Date.now() >= pushFailure.until) {
        try {
          // Read before the push, which then offers every edit that they name.
          const reverts = await askedReverts(link.local);
          pushed = await this.#push.next(link, checkpoint);
          if (!pushed) await doReverts(link, reverts);
          pushFailure = undefined;
        } catch (caught) {
          const error = /** @type {Failure} */ (caught);
          if (link.signal.aborted || error.status === 403 || error.status === 410) throw error;
          pushFailure = { error, until: Date.now() + Math.max(error.retryAfter ?? 0, backOff(this.#failures++)) };
        }
      }
      // The server may answer an edit with one of its own, as it does for a new team.
      if (pushed && this.#checks.length) this.#asked++;
      if (pushed || listing || fromFeed.length || Math.min(answered, scopeChecked) < this.#asked) continue;

      if (done) checkpoint.flush();
      done = 0;
      if (pushFailure) {
        this.#fail(pushFailure.error);
        await sleep(pushFailure.until - Date.now(), link.signal, this.#wake.signal);
      } else {
        const answerable = this.#checks.length;
        await this.#owner.onQuiet();
        this.#report({ state: 'synced' });
        if (this.#reporter.failing) {
          this.#reporter.failing = false;
          this.#reporter.tell(checkpoint);
        }
        for (const check of this.#checks.splice(0, answerable)) check.resolve();
        await this.#awaitNews(link, checkpoint);
      }
    }
  }

  /**
   * A live local feed reads each document that is written, so it runs only while the sync is idle.
   * @param {Link} link
   * @param {Checkpoint} checkpoint
   */
  async #awaitNews({ local, signal, fail }, checkpoint) {
    const began = Date.now();
    const edits = local.changes({ since: checkpoint.at.push, live: true }).on('change', () => this.wake()).on('error', fail);
    await sleep(Infinity, signal, this.#wake.signal);
    edits.cancel();
    // A feed that fails at once must not make the retries come quickly for ever.
    if (!signal.aborted || Date.now() - began > 10_000) this.#failures = 0;
  }

  /** @param {Failure} error */
  #fail(error) {
    const { name, message, status } = error;
    const passing = isPassing(error);
    if (this.#reporter.failed(error)) this.#reporter.tell(this.#checkpoint);
    this.#report({ state: passing ? 'offline' : 'blocked', error: { name, message, status } });
    // Another organization's turn comes with the next token, so synced() waits for it.
    if (!passing && name !== 'other_organization') for (const check of this.#checks.splice(0)) check.reject(error);
  }

  /** @param {Status} status */
  #report(status) {
    if (this.#stopped.signal.aborted || JSON.stringify(status) === JSON.stringify(this.status)) return;
    this.#owner.onStatus((this.status = status));
  }
}
