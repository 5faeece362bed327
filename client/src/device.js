// What a device tells of its sync, for the server's console. It travels as a header of the checkpoint's requests.
import { PROFILE, pathOf } from './address.js';
import { ignore, randomId } from './async.js';
import { readCheckpoint } from './checkpoint.js';
import { readRecord, updateRecord } from './storage.js';
/** @import { Checkpoint } from './checkpoint.js' */
/** @import { Http } from './http.js' */
/** @import { Address, Context, Device, Failure, Local } from './types.js' */

const RECORD = '_local/couchgate-device';
/** How often a failure that lasts is told again, with the edits that wait by then. */
const REPEAT = 60_000;

/**
 * @param {Context} context
 * @returns {Promise<Device>}
 */
export async function identifyDevice({ storage, deviceName }) {
  const profile = storage.open(PROFILE);
  await updateRecord(profile, RECORD, ({ id }) => !id && { id: randomId() });
  return { id: (await readRecord(profile, RECORD)).id, name: deviceName?.slice(0, 100) };
}

export class Reporter {
  failing = false;
  /** @type {{ error?: string, errorAt?: number }} */
  #last = {};
  #toldAt = 0;
  #sync;

  /**
   * @param {{ address: Address, local: Local, http: Http, signal: AbortSignal, device?: Promise<Device | void>,
   *   countWaiting(since: number): Promise<number> }} sync Without a device, nothing is told.
   */
  constructor(sync) {
    this.#sync = sync;
  }

  /** @returns {Promise<Record<string, string>>} */
  async headers() {
    const { address, local, countWaiting } = this.#sync;
    const device = await this.#sync.device;
    if (!device) return {};
    const { pull, push } = await readCheckpoint(local);
    // Of a sequence, only the number that it begins with means anything outside the server.
    const report = { ...device, ...address, pulled: parseInt(`${pull}`) || 0, waiting: await countWaiting(push), failing: this.failing, ...this.#last };
    return { 'x-couchgate-device': encodeURIComponent(JSON.stringify(report)) };
  }

  /**
   * @param {Failure} failure
   * @returns {boolean} Whether it is to be told.
   */
  failed({ name, message }) {
    const error = `${name}: ${message}`.slice(0, 300);
    const told = this.failing && error === this.#last.error && Date.now() - this.#toldAt < REPEAT;
    this.failing = true;
    this.#last = { error, errorAt: Date.now() };
    // What keeps any request from arriving is told once the sync works again.
    return !told && name !== 'unreachable' && name !== 'no_token';
  }

  /**
   * Reads the checkpoint only to carry the header. A sync that is stuck writes none.
   * @param {Checkpoint} [checkpoint] Its requests end first, so that no older report comes last.
   */
  async tell(checkpoint) {
    const { address, local, http, signal, device } = this.#sync;
    if (!device) return;
    this.#toldAt = Date.now();
    await checkpoint?.flush();
    await Promise.all([readCheckpoint(local), this.headers()])
      .then(([{ id = 'couchgate' }, headers]) => http.json(`${pathOf(address)}/_local/${encodeURIComponent(id)}`, { headers, signal }))
      .catch(ignore);
  }
}
