// How much of a database this device holds: which subsets, and whether files are fetched on demand.
// It is stored in the local database, so that it holds for every tab, and after a restart.
import { randomId } from './async.js';
import { readRecord, updateRecord } from './storage.js';
/** @import { Failure, Link, Local, Scope, Subsets } from './types.js' */

/** Holds `choice`, the subset's `name` on the server, the `subsets` that were last `given` in opening, and `lazy`. */
const RECORD = '_local/couchgate-scope';

/** @param {unknown} subsets */
export function checkSubsets(subsets) {
  const isObject = (/** @type {unknown} */ value) => value && typeof value === 'object' && !Array.isArray(value);
  if (!isObject(subsets) || !Object.values(/** @type {object} */ (subsets)).every(isObject)) {
    throw new TypeError('subsets are an object of names and their arguments, such as { open: {} }');
  }
}

/**
 * Stores what a database is opened with. The same `subsets` as last time leave alone what `select` has chosen since.
 * @param {Local} local
 * @param {Scope} scope
 */
export function openScope(local, { subsets, attachments }) {
  const given = JSON.stringify(subsets);
  return updateRecord(local, RECORD, (stored) => ({
    name: stored.name ?? randomId(),
    lazy: stored.lazy || attachments === 'lazy',
    ...(given && given !== stored.given && { given, choice: JSON.parse(given) }),
  }));
}

/**
 * @param {Local} local
 * @param {Subsets | null} choice
 */
export const storeChoice = (local, choice) => updateRecord(local, RECORD, ({ name = randomId() }) => ({ name, choice }));

/**
 * @param {Local} local
 * @returns {Promise<{ name?: string, choice: Subsets | null, lazy: boolean }>}
 */
export async function readScope(local) {
  const { name, choice = null, lazy = false } = await readRecord(local, RECORD);
  return { name, choice, lazy };
}

/**
 * Points a link at the device's subset. Defining that at each attempt also brings back one that the server has ended.
 * @param {Link} link
 * @param {Awaited<ReturnType<typeof readScope>>} scope
 * @returns {Promise<boolean>} Whether the app has rules.
 */
export async function enterScope(link, { name = 'none', choice, lazy }) {
  const { http, signal } = link;
  const path = `${link.path}/_subset/${name}`;
  let ruled = true;
  if (choice) {
    await http.json(`${path}/_select`, { method: 'PUT', body: choice, signal });
    Object.assign(link, { path, subset: name });
  } else {
    // Only an app with rules has subsets.
    await http.json(path, { signal }).catch((/** @type {Failure} */ error) => {
      if (error.status === 404) ruled = false;
      else if (error.status !== 410) throw error;
    });
  }
  link.lazy = lazy;
  link.skipsFiles = lazy && ruled; // Without rules, a stub would fail once the document has moved on.
  return ruled;
}
