// A field for choosing one user.
import { data, path } from '../api.js';
import { checkbox } from './dialogs.js';
import { h } from './dom.js';
import { searchBox } from './listing.js';
import { loaded, soft } from './widgets.js';
/** @import { User } from '../api.js' */

const MAX_SHOWN = 5;

/** @param {User} user */
export const nameOf = (user) => user.name ?? user.username ?? user.email;

/**
 * @param {string} text
 * @returns {Promise<User[]>} A whole id comes first, since many other ids may contain it.
 */
async function findUsers(text) {
  /** @type {[User[], User | false]} */
  const [found, exact] = await Promise.all([
    data(path`/api/v1/admin/users?status=active&search=${text}`),
    text.startsWith('user_') && data(path`/api/v1/admin/users/${text}`).catch(() => false),
  ]);
  return exact && !exact.deleted ? [exact, ...found.filter(({ id }) => id !== exact.id)] : found;
}

/**
 * @param {string} label
 * @param {string} [hint]
 */
export function personField(label, hint) {
  const search = searchBox(label, 'Name, email or id', new URLSearchParams(), () => matches.reload());
  const matches = loaded(async () => {
    if (!search.text()) return hint && h('small', 'soft', hint);
    const users = await findUsers(search.text());
    return [
      ...users.slice(0, MAX_SHOWN).map((user) => checkbox({ type: 'radio', name: 'person', value: user.id },
        h('bdi', {}, nameOf(user) ?? user.id), h('small', {}, [user.email, user.id].filter(Boolean).join(' · ')))),
      users.length === 0 && soft('Nobody matches.'),
      users.length > MAX_SHOWN && soft('More match. Type more to find them.'),
    ];
  });
  return h('fieldset', 'person', h('legend', {}, label), search.element, matches.element);
}

/**
 * @param {FormData} values Of a form with a personField.
 * @returns {string} The user's id.
 */
export function chosenPerson(values) {
  if (!values.has('person')) throw new Error('Find the person, and choose them from the list.');
  return String(values.get('person'));
}
