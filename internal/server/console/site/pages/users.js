// All users.
import { call, path } from '../api.js';
import { ask, field } from '../parts/dialogs.js';
import { h } from '../parts/dom.js';
import { date, lastSeen } from '../parts/format.js';
import { listing } from '../parts/listing.js';
import { nameOf } from '../parts/person.js';
import { badge, button, entity, heading, soft, table } from '../parts/widgets.js';

/** @typedef {import('../api.js').User} User */

export const serverRoles = ['ADMIN', 'USER', 'GUEST'];

/** @param {User} user */
export function standing(user) {
  if (user.deleted) return [badge(user.purged ? 'Partly erased' : 'Deleted', 'bad')];
  return [user.suspended && badge('Suspended', 'bad'), user.administrator && badge('Administrator', 'warn'), ...user.roles.filter((role) => role !== 'ADMIN').map((role) => badge(role))];
}

/** @type {import('../main.js').Page} */
export function usersPage(visit) {
  return [
    heading('Users', { about: 'Everyone who has signed in, or whom your back end has created.', actions: button('New user', createUser, 'primary') }),
    listing(visit, {
      section: 'users', noun: 'user', hint: 'Name, email, username or id', none: 'A user appears here at their first sign-in.',
      statuses: [['active', 'Active'], ['suspended', 'Suspended'], ['deleted', 'Deleted']],
      filter: { name: 'role', label: 'Role', choices: [['', 'Any role'], ...serverRoles.map((role) => /** @type {[string, string]} */ ([role, role]))] },
      draw: (/** @type {User[]} */ users) => table(users, [
        ['User', (user) => entity('users', user.id, nameOf(user))],
        ['Email', (user) => user.email ?? soft('None')],
        ['Status', (user) => h('span', 'badges', !user.deleted && !user.suspended && badge('Active', 'good'), standing(user))],
        ['Last seen', (user) => lastSeen(user.lastSeenAt)],
        ['Created', (user) => date(user.createdAt)],
      ]),
    }),
  ];
}

function createUser() {
  ask({
    title: 'New user', action: 'Create user', done: 'User created.', after: (id) => location.assign(path`#/users/${id}`),
    content: [
      field('Name', h('input', { name: 'name', required: true, maxLength: 255, autocomplete: 'off' })),
      field('Email', h('input', { name: 'email', type: 'email', required: true, autocomplete: 'off' })),
      field('Password', h('input', { name: 'password', type: 'password', autocomplete: 'new-password' }),
        'Without one, they sign in at your identity provider, with this address.'),
      field('Username', h('input', { name: 'username', autocomplete: 'off', autocapitalize: 'none' }), 'With a password only. By default it is the address.'),
    ],
    async submit(values) {
      const { name, email, password, username } = Object.fromEntries(values);
      if (password) return (await call('POST', '/users', { name, emailAddress: email, password, username: username || email })).id;
      if (username) throw new Error('A username needs a password.');
      return (await call('POST', '/api/v1/users/identify', { name, email }, { ifNew: true })).data.userId;
    },
  });
}
