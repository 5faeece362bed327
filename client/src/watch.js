// Keeps the result of a query up to date from the local database's changes.
import { ignore } from './async.js';
/** @import { Doc, Local, Query } from './types.js' */

const PAGE_SIZE = 2000;
/** While changes pour in, as in a first sync, the app is called back at most once in this many milliseconds. */
const BURST_INTERVAL = 50;

/** @typedef {{ change(id: string, doc?: Doc): void, fail(error: unknown): void }} Watcher */

/** @type {WeakMap<Local, { watchers: Set<Watcher>, open: Promise<{ changes: { cancel(): void } }> }>} */
const feeds = new WeakMap();

/**
 * All watches of a database share one feed, so a changed document is read once.
 * @param {Local} local
 * @param {Watcher} watcher It hears of every change from the time that `open` resolves.
 */
function follow(local, watcher) {
  const watchers = feeds.get(local)?.watchers ?? new Set();
  const open = feeds.get(local)?.open ?? local.info().then(({ update_seq: since }) => ({
    changes: local.changes({ since, live: true, include_docs: true, conflicts: true })
      .on('change', ({ id, doc, deleted }) => watchers.forEach((each) => each.change(id, deleted ? undefined : doc)))
      .on('error', (error) => watchers.forEach((each) => each.fail(error))),
  }));
  feeds.set(local, { watchers: watchers.add(watcher), open });
  function leave() {
    if (!watchers.delete(watcher) || watchers.size) return;
    feeds.delete(local);
    open.then(({ changes }) => changes.cancel(), ignore);
  }
  return { open, leave };
}

/** @param {unknown} error */
export const logFailure = (error) => console.error('couchgate-client: in a watch:', error);

/**
 * @param {Local} local
 * @param {Query} query
 * @param {(docs: Doc[]) => unknown} callback
 * @param {(error: unknown) => unknown} onError Hears of what has ended the watch.
 * @returns {() => void} Ends the watch.
 */
export function watchQuery(local, query, callback, onError) {
  checkQuery(query, callback);
  const { where = () => true, limit, conflicts } = query;
  const order = orderOf(query);
  /** @type {Doc[]} Every match, since one past the limit may move up. */
  let matches = [];
  /** @type {Doc[] | undefined} */
  let shown;
  /** @type {Map<string, Doc | undefined>} The changes that `matches` lacks. */
  const changed = new Map();
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  let timer;
  let [stopped, notBefore] = [false, 0];

  /** @param {Doc} [stored] */
  function matching(stored) {
    if (!stored || stored._id.startsWith('_design/')) return undefined;
    const { _conflicts, ...plain } = stored;
    const doc = conflicts ? stored : /** @type {Doc} */ (plain);
    try {
      return where(doc) ? doc : undefined;
    } catch (error) {
      logFailure(error); // One odd document of a teammate's must not end the list.
      return undefined;
    }
  }

  async function publish() {
    timer = undefined;
    notBefore = changed.size > 1 ? Date.now() + BURST_INTERVAL : 0;
    matches = matches.filter((doc) => !changed.has(doc._id));
    // Even a sort of what is nearly in order compares every document.
    const few = shown && changed.size < 100;
    for (const doc of changed.values()) if (doc) matches.splice(few ? placeOf(doc, matches, order) : matches.length, 0, doc);
    changed.clear();
    const docs = (few ? matches : matches.sort(order)).slice(0, limit);
    if (shown?.length === docs.length && shown.every((doc, i) => doc === docs[i])) return;
    shown = docs;
    try {
      await callback([...docs]);
    } catch (error) {
      logFailure(error);
    }
  }

  async function readAll() {
    for (let startkey = ''; !stopped; ) {
      const { rows } = await local.allDocs({ include_docs: true, conflicts: true, startkey, limit: PAGE_SIZE + 1 });
      matches.push(...rows.slice(0, PAGE_SIZE).flatMap((row) => matching(row.doc) ?? []));
      if (rows.length <= PAGE_SIZE) return stopped || publish();
      startkey = rows[PAGE_SIZE].id;
    }
  }

  function stop() {
    stopped = true;
    clearTimeout(timer);
    leave();
  }

  /** @param {unknown} error */
  function fail(error) {
    if (stopped) return;
    stop();
    onError(error);
  }

  const { open, leave } = follow(local, {
    fail,
    change(id, doc) {
      changed.set(id, matching(doc));
      if (shown) timer ??= setTimeout(() => publish().catch(fail), Date.now() < notBefore ? BURST_INTERVAL : 0);
    },
  });
  open.then(readAll).catch(fail);
  return stop;
}

/**
 * @param {Query} query
 * @param {unknown} callback
 */
function checkQuery(query, callback) {
  if (!query || typeof query !== 'object' || typeof callback !== 'function') throw new TypeError('watch needs a query, such as {}, and a function to call');
  const { where, sort, limit, descending, conflicts, ...others } = query;
  for (const name in others) throw new TypeError(`watch has no option ${name}`);
  if (where !== undefined && typeof where !== 'function') throw new TypeError('watch needs where to be a function');
  if (!['undefined', 'string', 'function'].includes(typeof sort)) throw new TypeError("watch needs sort to be a field's name or a function");
  if (limit !== undefined && !(limit >= 0)) throw new TypeError('watch needs limit to be a number, 0 or more');
}

/**
 * @param {Query} query
 * @returns {(a: Doc, b: Doc) => number}
 */
function orderOf({ sort = '_id', descending }) {
  /** @type {(a: Doc, b: Doc) => number} */
  const by = typeof sort === 'function' ? sort : (a, b) => compare(a[sort], b[sort]);
  return (a, b) => (by(a, b) || compare(a._id, b._id)) * (descending ? -1 : 1);
}

/**
 * @param {Doc} doc
 * @param {Doc[]} sorted
 * @param {(a: Doc, b: Doc) => number} order
 */
function placeOf(doc, sorted, order) {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (order(sorted[middle], doc) < 0) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** Values of different types are ordered by type. Lists and objects come last, and are all equal. */
const TYPES = ['undefined', 'boolean', 'number', 'string', 'object'];
const rank = (/** @type {unknown} */ value) => TYPES.indexOf(typeof (value ?? undefined));

/**
 * @param {any} a
 * @param {any} b
 */
function compare(a, b) {
  if (typeof a !== typeof b || typeof a === 'object') return rank(a) - rank(b);
  return a < b ? -1 : Number(a > b);
}
