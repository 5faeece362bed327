// Password login that lasts: the server's device key, kept on the device.
import { timeoutSignal } from './async.js';
import { replyError, unreachable } from './http.js';
/** @import { Account, AccountOptions } from './types.js' */

/** The version of what is stored. */
const FORMAT = 1;
const TIMEOUT = 60_000;

/** @typedef {{ user: string, id: string, key: string, deviceName?: string }} Login */

/**
 * @param {AccountOptions} options
 * @returns {Account}
 */
export function passwordAccount(options) {
  if (!/^https?:\/\/[^?#]+$/i.test(options?.url)) throw new TypeError("passwordAccount needs url, the server's address");
  const url = new URL(options.url).href.replace(/\/+$/, '');
  const storage = options.storage ?? globalThis.localStorage;
  if (typeof storage?.getItem !== 'function') throw new TypeError('passwordAccount needs storage where there is no localStorage');
  const name = `couchgate.account.${url}`;

  /**
   * It is read at each use, so that all tabs follow a login in one of them.
   * @returns {Login | undefined}
   */
  function stored() {
    const login = JSON.parse(storage.getItem(name) ?? 'null') ?? undefined;
    if (login?.format > FORMAT) throw new Error('a newer couchgate-client has stored this login');
    return login;
  }

  /**
   * @param {string} method
   * @param {string} path
   * @param {{ key?: string, body?: object }} request
   */
  async function send(method, path, { key, body }) {
    const response = await fetch(url + path, {
      method,
      headers: { 'content-type': 'application/json', ...(key && { authorization: `Bearer ${key}` }) },
      body: JSON.stringify(body),
      signal: timeoutSignal(TIMEOUT),
    }).catch((cause) => Promise.reject(unreachable(url, cause.message, cause)));
    if (response.ok) return response.json();
    // /login has the back office's form of error.
    const { code, message } = await response.clone().json().catch(() => ({}));
    throw Object.assign(await replyError(response), code && { name: code.toLowerCase(), message, reason: message });
  }

  /**
   * @param {string} path
   * @param {{ deviceName?: string, [field: string]: unknown }} body
   * @param {string} [key]
   * @returns {Promise<string>} The user's id.
   */
  async function remember(path, body, key) {
    const { userId, deviceKey } = await send('POST', path, { key, body: { ...body, remember: true } });
    storage.setItem(name, JSON.stringify({ format: FORMAT, user: userId, ...deviceKey, deviceName: body.deviceName }));
    return userId;
  }

  /**
   * Says whether the key has ended. A 401 means that it had already.
   * @param {Login} login
   */
  const revoke = ({ id, key }) => send('DELETE', `/__users/me/device-keys/${id}`, { key }).then(() => true, (error) => error.status === 401);

  return {
    get user() {
      return stored()?.user;
    },

    getToken: () => stored()?.key,

    async logIn({ username, emailAddress, password, deviceName }) {
      const earlier = stored();
      const user = await remember('/login', { username, emailAddress, password, deviceName });
      if (earlier) await revoke(earlier);
      return user;
    },

    async changePassword(currentPassword, newPassword) {
      const login = stored();
      if (!login) throw new Error('nobody is signed in');
      await remember('/__users/me/password', { currentPassword, newPassword, deviceName: login.deviceName }, login.key);
    },

    async logOut() {
      const login = stored();
      storage.removeItem(name);
      return { revoked: !login || (await revoke(login)) };
    },
  };
}
