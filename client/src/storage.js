// A user's local databases: their names, and the list of them that a wipe or a lost team needs.
import { PROFILE, TEAMS, pathOf } from './address.js';
import { ignore } from './async.js';
/** @import { Address, Failure, Local, Options } from './types.js' */

/** The version of what this package stores. Version 1 had no private revisions, and its client would push them. */
const FORMAT = 2;
const CATALOG = '_local/couchgate-databases';

/**
 * In Node a name is a folder's, and some file systems ignore case.
 * @param {string} text
 */
const escapeName = (text) => text.replace(/[^a-z0-9_-]/g, (character) => `~${character.charCodeAt(0).toString(36)}~`);

export class Storage {
  /** @type {Map<string, { address: Address, local: Local }>} */
  #open = new Map();
  /** @type {(address: Address, local: Local) => void} */
  #onOpen = ignore;
  /** @type {Promise<unknown>} */
  #catalogWrites = Promise.resolve();
  #PouchDB;

  /** @param {Options<Local>} options */
  constructor({ PouchDB, url, user, prefix = `couchgate.${escapeName(url.replace(/^\w+:\/\//, ''))}` }) {
    this.#PouchDB = PouchDB;
    /** Begins the name of each of the user's databases. */
    this.name = `${prefix}.${escapeName(user)}`;
  }

  /**
   * @param {Address} address
   * @returns {Local}
   */
  open(address) {
    let local = this.opened(address);
    if (!local) {
      local = new this.#PouchDB(`${this.name}.${escapeName(address.tenant ?? '')}.${escapeName(address.database)}`);
      skipErasedChanges(local);
      this.#open.set(pathOf(address), { address, local });
      this.#onOpen(address, local);
      if (address.database[0] !== '_') this.#setListed(address, true);
    }
    return local;
  }

  /** The database, if this tab has it open. @param {Address} address */
  opened(address) {
    return this.#open.get(pathOf(address))?.local;
  }

  /** @param {(address: Address, local: Local) => void} action Runs for each open database, now and later. */
  forEachOpened(action) {
    this.#onOpen = action;
    for (const { address, local } of this.#open.values()) action(address, local);
  }

  /** The databases on this device, open or not, apart from the profile and the teams. @returns {Promise<Address[]>} */
  async list() {
    await this.#catalogWrites;
    return Object.values((await readRecord(this.open(TEAMS), CATALOG)).addresses ?? {});
  }

  /** @param {Address} address */
  async destroy(address) {
    await this.open(address).destroy();
    this.forget(address);
    if (address.database[0] !== '_') await this.#setListed(address, false);
  }

  /** Lets go of a database that has been destroyed. @param {Address} address */
  forget(address) {
    this.#open.delete(pathOf(address));
  }

  /** The list goes last, so that a wipe that is cut off can be repeated. */
  async wipe() {
    for (const address of [...(await this.list()), PROFILE, TEAMS]) await this.destroy(address);
  }

  async close() {
    await this.#catalogWrites;
    await Promise.allSettled([...this.#open.values()].map(({ local }) => updates.get(local)));
    await Promise.all([...this.#open.values()].map(({ local }) => local.close().catch(ignore))); // The app may have closed it.
    this.#open.clear();
  }

  /**
   * @param {Address} address
   * @param {boolean} listed
   * @returns {Promise<unknown>}
   */
  #setListed(address, listed) {
    const change = (/** @type {any} */ { addresses: { [pathOf(address)]: known, ...others } = {} }) =>
      Boolean(known) !== listed && { addresses: listed ? { ...others, [pathOf(address)]: address } : others };
    // Storage that fails here fails the sync too, which reports it.
    return (this.#catalogWrites = this.#catalogWrites.then(() => updateRecord(this.open(TEAMS), CATALOG, change)).catch(ignore));
  }
}

/**
 * The LevelDB and memory adapters read changes without a lock. If a document's winner is replaced and compacted
 * meanwhile, they find no content and throw where nobody can catch it. Such a change is left out, since a later one follows.
 * @param {any} local
 */
function skipErasedChanges(local) {
  if (!local._doCompactionNoLock) return; // Only those adapters have it.
  const read = local._changes.bind(local);
  const erased = {};
  local._changes = (/** @type {any} */ options) => {
    if (options.continuous) return read(options); // A live feed is a series of single reads.
    return read({
      ...options,
      processChange: (/** @type {unknown} */ doc, /** @type {unknown[]} */ ...rest) => (doc ? options.processChange(doc, ...rest) : { doc: erased }),
      filter: (/** @type {unknown} */ doc, /** @type {unknown} */ request) => doc !== erased && (typeof options.filter !== 'function' || options.filter(doc, request)),
    });
  };
}

/**
 * The indexeddb adapter counts sequences in each tab's memory, so an edit can get one that the push has passed.
 * @param {any} local
 */
export const hasSafeSequences = (local) => local.adapter !== 'indexeddb';

/** For `catch`: makes a 404 undefined. @param {Failure} error */
export function unlessMissing(error) {
  if (error.status !== 404) throw error;
  return undefined;
}

/**
 * Reads one of this package's _local documents. One that is missing is empty.
 * @param {Local} local
 * @param {string} id
 * @returns {Promise<any>}
 */
export async function readRecord(local, id) {
  const record = (await local.get(id).catch(unlessMissing)) ?? {};
  if (record.format > FORMAT) throw new Error('a newer couchgate-client has written this local database');
  return record;
}

/** @type {WeakMap<Local, Promise<unknown>>} A tab's updates take turns, since many at once would mostly conflict. */
const updates = new WeakMap();

/**
 * @param {Local} local
 * @param {string} id
 * @param {(record: any) => object | false} change Gives the fields to set, or false for none.
 */
export function updateRecord(local, id, change) {
  const update = async () => {
    for (;;) {
      const record = await readRecord(local, id);
      const fields = change(record);
      try {
        if (fields) await local.put({ ...record, ...fields, _id: id, format: FORMAT });
        return;
      } catch (error) {
        if (/** @type {Failure} */ (error).status !== 409) throw error;
      }
    }
  };
  const done = Promise.resolve(updates.get(local)).then(update, update);
  updates.set(local, done);
  return done;
}

/**
 * The live documents of the profile or the teams, without the app's own indexes.
 * @param {Local} local
 * @returns {Promise<any[]>}
 */
export async function liveDocuments(local) {
  const { rows } = await local.allDocs({ include_docs: true });
  return rows.filter((row) => row.id[0] !== '_').map((row) => row.doc);
}
