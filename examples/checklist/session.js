// Who is signed in, and what this browser remembers of them. A real app replaces getToken with its identity provider's.
import { localPrefix, server } from './config.js';
/** @import { Edit, Fields } from './edits.js' */

/** @typedef {{ label: string, tenant: string, id?: string, fields: Fields }} Offer What a notice's button writes. Without an id, it is a new item. */

// Each window has its own sessionStorage, so that two can be different people.
export const userName = sessionStorage.getItem('name') ?? '';
export const userId = userName.toLowerCase();

const keyOf = (/** @type {string} */ name) => `${localPrefix}/user/${name.toLowerCase()}`;

/**
 * What the user's tabs share, until they sign out. `offers` is by notice, and `edits` by item.
 * @returns {{ offline?: boolean, notices?: string[], offers?: Record<string, Offer | undefined>, edits?: Record<string, Edit> }}
 */
export const remembered = () => JSON.parse(localStorage.getItem(keyOf(userId)) ?? '{}');

/** @param {ReturnType<typeof remembered>} fields */
export function remember(fields) {
  localStorage.setItem(keyOf(userId), JSON.stringify({ ...remembered(), ...fields, name: userName }));
}

/** @returns {string[]} Who has signed in on this browser, and not signed out. */
export const knownNames = () => Object.keys(localStorage).filter((key) => key.startsWith(keyOf(''))).map((key) => JSON.parse(localStorage[key]).name);

let token = '';

/** @param {{ refresh: boolean }} options */
export async function getToken({ refresh }) {
  if (refresh || !token) token = await devToken(userName);
  return token;
}

/** @param {string} name */
async function devToken(name) {
  const body = JSON.stringify({ sub: name.toLowerCase(), name });
  const response = await fetch(`${server}/__dev/token`, { method: 'POST', body }).catch((cause) => {
    // A browser does not tell a page which of the two it was.
    throw new Error(`Cannot reach ${server}. Check that it is running, and that its --cors-origin allows this page.`, { cause });
  });
  if (response.status >= 500) throw new Error(`Cannot reach ${server}. It answers with status ${response.status}.`);
  const reply = await response.json();
  if (!response.ok) throw new Error(reply.reason);
  return reply.token;
}

/** @param {string} name Only a new name needs the server. */
export async function signIn(name) {
  if (!localStorage.getItem(keyOf(name))) {
    await devToken(name); // Fails now if the name will not do.
    localStorage.setItem(keyOf(name), JSON.stringify({ name }));
  }
  sessionStorage.setItem('name', name);
  location.reload();
}

export function forgetUser() {
  localStorage.removeItem(keyOf(userId));
  sessionStorage.clear();
  location.reload();
}
