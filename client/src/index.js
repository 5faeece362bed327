import { Gate } from './gate.js';
import { needGlobals } from './platform.js';

export { passwordAccount } from './account.js';

/**
 * @param {import('./types.js').Options<import('./types.js').Local>} options
 * @returns {import('./types.js').Gate<import('./types.js').Local>}
 */
export function connect(options) {
  const { url, PouchDB, user, getToken } = options ?? {};
  if (!/^https?:\/\/[^?#]+$/i.test(url)) throw new TypeError("connect needs url, the server's address, as in https://sync.example.com");
  if (typeof PouchDB !== 'function') throw new TypeError('connect needs PouchDB, the constructor');
  if (!user || typeof user !== 'string') throw new TypeError('connect needs user, a stable id of the signed-in user');
  if (options.account !== undefined && typeof options.account !== 'string') throw new TypeError("connect needs account to be text: the user's id on the server");
  if (typeof getToken !== 'function') throw new TypeError('connect needs getToken, a function');
  if (options.deviceName !== undefined && typeof options.deviceName !== 'string') throw new TypeError('connect needs deviceName to be text');
  needGlobals('connect', 'fetch', 'AbortController', 'URL', 'queueMicrotask');
  return new Gate({ ...options, url: new URL(url).href.replace(/\/+$/, '') });
}
