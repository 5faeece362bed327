// Gets tokens from the app, and makes sure that they are all the same user's.
import { PROFILE, TEAMS } from './address.js';
import { ignore, timeoutSignal } from './async.js';
import { replyError, unreachable } from './http.js';
import { liveDocuments, readRecord, updateRecord } from './storage.js';
/** @import { Storage } from './storage.js' */
/** @import { Failure, Local, Options } from './types.js' */

const ACCOUNT = '_local/couchgate-account';

export class Tokens {
  #options;
  #profile;
  /** @type {Promise<boolean> | undefined} Whether the user has no data here yet. It is unset after the first call of getToken. */
  #isNew;
  /** The token that getToken gave at once, when the user had no data here. */
  #first = '';
  /** @type {Map<boolean, Promise<string>>} The calls of getToken that are under way, by `refresh`. */
  #pending = new Map();
  /** The last token that was found to be the user's. */
  #accepted = '';
  /** @type {string | undefined} */
  #id;

  /**
   * @param {Options<Local>} options
   * @param {Storage} storage
   */
  constructor(options, storage) {
    this.#options = options;
    this.#profile = storage.open(PROFILE);
    this.#isNew = Promise.all([storage.list(), storage.open(TEAMS).info()]).then(([stored, teams]) => !stored.length && !teams.update_seq, () => false);
    // Even if the sync is paused, since a later token may be someone else's. By then connect has returned.
    queueMicrotask(() => this.get().catch(ignore));
  }

  /**
   * Requests that need a token at the same moment share one call of getToken.
   * @param {string} [refused] A token that has just got a 401.
   */
  get(refused) {
    const refresh = refused === this.#accepted;
    let token = this.#pending.get(true) ?? (refresh ? undefined : this.#pending.get(false));
    if (!token) {
      token = this.#ask(refresh).finally(() => this.#pending.delete(refresh));
      this.#pending.set(refresh, token);
    }
    return token;
  }

  /**
   * A provider goes on giving tokens to a user who has erased themselves. With the id, the server does not take those for a new sign-up.
   * @param {string} token
   * @returns {Promise<Record<string, string>>}
   */
  async headers(token) {
    const id = await this.#readId();
    return { authorization: `Bearer ${token}`, ...(id && { 'x-couchgate-user': encodeURIComponent(id) }) };
  }

  /**
   * Learns the user's id although their profile cannot sync, as while they wait to be erased.
   * @param {string} token
   */
  async identify(token) {
    if (!this.#id) await this.#askServer(token).then(({ _id }) => updateRecord(this.#profile, ACCOUNT, () => ({ id: _id }))).catch(ignore);
  }

  /** The user's id on the server, if this device has heard it. */
  async #readId() {
    return (this.#id ??= (await liveDocuments(this.#profile))[0]?._id ?? (await readRecord(this.#profile, ACCOUNT)).id);
  }

  /** @param {string} token */
  async #askServer(token) {
    const { url } = this.#options;
    const response = await fetch(`${url}/__users/me`, {
      headers: { authorization: `Bearer ${token}` },
      signal: timeoutSignal(60_000),
    }).catch((cause) => Promise.reject(unreachable(url, cause.message, cause)));
    if (!response.ok) throw await replyError(response);
    return response.json();
  }

  /**
   * @param {boolean} refresh
   * @returns {Promise<string>}
   */
  async #ask(refresh) {
    const isNew = this.#isNew;
    this.#isNew = undefined;
    let token;
    try {
      token = await this.#options.getToken({ refresh });
      if (!token) throw new Error('nobody is signed in');
    } catch (cause) {
      // The provider's own error might have a name or a status that ends a replication.
      throw Object.assign(new Error(`could not get a token: ${/** @type {Error} */ (cause)?.message}`, { cause }), { name: 'no_token' });
    }
    if (await isNew) this.#first = token;
    try {
      if (token !== this.#accepted) await this.#checkAccount(token);
    } catch (error) {
      if (refresh || /** @type {Failure} */ (error).status !== 401) throw error;
      return this.#ask(true);
    }
    return (this.#accepted = token);
  }

  /**
   * Tabs share a provider's session, so after a switch of account in one of them, getToken gives the new
   * user's token in all. Syncing with it would push one user's data into another's account.
   * @param {string} token
   */
  async #checkAccount(token) {
    const { user, account } = this.#options;
    const subject = subjectOf(token);
    const known = await readRecord(this.#profile, ACCOUNT);
    if (subject && subject === known.subject) return;

    // Until the profile has arrived, the user's id can only be told from the first token.
    const id = (await this.#readId()) ?? (known.subject && `user_${JSON.parse(known.subject)[1]}`);
    const names = (/** @type {unknown[]} */ ...candidates) => candidates.includes(account ?? user);
    // The app's id for its user may mean nothing to the server. Then only a token that came with it is known to be theirs.
    const trusted = !id && !account && token === this.#first;
    const sub = subject && JSON.parse(subject)[1];
    if (subject && !id && (trusted || names(sub, `user_${sub}`))) return updateRecord(this.#profile, ACCOUNT, () => ({ subject }));

    // One user can have several subjects, and a device key has none. Only the server can tell.
    const me = await this.#askServer(token);
    if (id ? me._id !== id : !trusted && !names(me._id, me._id.replace(/^user_/, ''), me.email)) {
      const advice = id ? '' : `. If ${me._id} is that user, give connect that id as account`;
      throw Object.assign(new Error(`getToken gave a token of another user than ${user}${advice}`), { name: 'wrong_user' });
    }
    await updateRecord(this.#profile, ACCOUNT, () => ({ id: me._id, ...(subject && { subject }) }));
  }
}

/** @param {string} token */
function subjectOf(token) {
  try {
    const { iss, sub } = JSON.parse(atob(token.split('.')[1].replaceAll('-', '+').replaceAll('_', '/')));
    return JSON.stringify([iss, sub]);
  } catch {
    return undefined;
  }
}
