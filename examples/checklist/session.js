// Who is signed in. A real app replaces getToken with its identity provider's.
import { server } from './config.js';
import { tokenFetch } from './token-fetch.js';

// Each window has its own sessionStorage, so that two can be different people.
export const userName = sessionStorage.getItem('name') ?? '';
export const userId = userName.toLowerCase();

let token = '';

/** @param {{ refresh: boolean }} options */
async function getToken({ refresh }) {
  if (refresh || !token) {
    ({ token } = await post('/__dev/token', { sub: userId, name: userName }, fetch));
  }
  return token;
}

export const signedFetch = tokenFetch(getToken);

/** @param {string} path */
export async function get(path) {
  return read(signedFetch(server + path));
}

/**
 * @param {string} path
 * @param {object} body
 * @param {typeof fetch} [send]
 */
export async function post(path, body, send = signedFetch) {
  const headers = { 'Content-Type': 'application/json' };
  return read(send(server + path, { method: 'POST', headers, body: JSON.stringify(body) }));
}

/** @param {Promise<Response>} request */
async function read(request) {
  const response = await request.catch((cause) => {
    // A browser does not tell a page which of the two it was.
    throw new Error(`Cannot reach ${server}. Check that it is running, and that its --cors-origin allows this page.`, { cause });
  });
  const body = await response.json();
  if (!response.ok) throw Object.assign(new Error(body.reason), { status: response.status });
  return body;
}

/** @param {string} name */
export async function signIn(name) {
  await post('/__dev/token', { sub: name.toLowerCase(), name }, fetch); // Fails now if the name will not do.
  sessionStorage.setItem('name', name);
  location.reload();
}

export function signOut() {
  sessionStorage.clear();
  location.reload();
}
