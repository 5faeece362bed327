// One user: profile, tenants, roles and attributes.
import { call, data, path, session } from '../api.js';
import { ask, checkbox, field, report, select } from '../parts/dialogs.js';
import { h } from '../parts/dom.js';
import { date, lastSeen } from '../parts/format.js';
import { nameOf } from '../parts/person.js';
import { auditLink, badge, button, card, code, entity, facts, heading, loaded, note, table } from '../parts/widgets.js';
import { accepts } from './attributes.js';
import { accessButtons, accessNotice } from './user-access.js';
import { deviceKeys, devices } from './user-devices.js';
import { serverRoles, standing } from './users.js';

/** @typedef {import('../api.js').UserDetail} User */
/** @typedef {import('../api.js').Definition} Definition */

/** @type {[string, string]} */
const back = ['Users', '#/users'];

/** @type {import('../main.js').Page} */
export function userPage({ id }) {
  return loaded(async (reload) => {
    /** @type {[User, Definition[]]} */
    const [user, definitions] = await Promise.all([data(path`/api/v1/admin/users/${id}`), data('/api/v1/user-attributes')]);
    return [
      heading(nameOf(user) ?? user.id, { back, badges: standing(user), actions: accessButtons(user, reload) }),
      accessNotice(user),
      h('div', 'stack',
        h('div', 'columns',
          h('div', 'stack', profile(user), tenants(user), !user.deleted && deviceKeys(user)),
          h('div', 'stack', roles(user, reload), attributes(user, definitions, reload))),
        !user.purged && devices(user)),
    ];
  }, heading('User', { back, about: code(id) })).element;
}

/** @param {User} user */
function profile(user) {
  const ways = [user.issuer && `Identity provider “${user.issuer}”`, user.hasPassword && 'Password'].filter(Boolean);
  return card('Profile', facts([
    ['Id', code(user.id)],
    ['Username', user.username],
    ['Email', user.email && h('span', 'badges', user.email, user.emailVerified ? badge('Verified', 'good') : badge('Unverified'))],
    ['External id', user.externalId && code(`${user.externalId.scope} / ${user.externalId.id}`)],
    ['Signs in with', ways.join(', ')],
    ['Last seen', lastSeen(user.lastSeenAt)],
    ['Created', date(user.createdAt)],
    ['History', auditLink(user.id)],
  ]));
}

/** @param {User} user */
function tenants(user) {
  return card('Tenants', user.tenants.length === 0 ? note('None yet. Their personal tenant is made at their first sign-in.') : table(user.tenants, [
    ['Tenant', (tenant) => entity('tenants', tenant.id, tenant.name)],
    ['Role', (tenant) => h('span', 'badges', badge(tenant.role), tenant.id === user.activeTenantId && badge('active', 'good'))],
    ['Joined', (tenant) => date(tenant.joinedAt)],
  ]));
}

/**
 * @param {User} user
 * @param {() => unknown} reload
 */
function roles(user, reload) {
  /**
   * @param {string} role
   * @param {MouseEvent} event
   */
  function toggle(role, event) {
    const held = user.roles.includes(role);
    const submit = () => call(held ? 'DELETE' : 'POST', path`/users/${user.id}/roles/${role}`);
    const done = `${role} role ${held ? 'removed' : 'given'}.`;
    if (role !== 'ADMIN') return report(submit(), done, reload);
    event.preventDefault(); // The box changes only once the question is answered.
    const loss = user.id === session()?.id ? 'This is you. Unless --admin-sub names you, you will be signed out.' : 'They lose the console, unless --admin-sub names them.';
    return ask({
      title: held ? 'Remove the ADMIN role?' : 'Make this user an administrator?', action: held ? 'Remove role' : 'Give role', danger: held,
      content: h('p', {}, held ? loss : 'An administrator can read and change every user, tenant and database.'),
      submit, done, reload,
    });
  }
  return card('Roles', h('fieldset', { disabled: user.deleted, ariaLabel: 'Roles' }, serverRoles.map((role) => checkbox(
    { checked: user.roles.includes(role), ariaLabel: role, onclick: (event) => { toggle(role, event); } },
    role, h('small', {}, role === 'ADMIN' ? 'Manages the whole server.' : 'No back-office rights by default.')))));
}

/** @param {unknown} value */
const asText = (value) => (typeof value === 'string' ? value : (JSON.stringify(value) ?? ''));

/**
 * @param {User} user
 * @param {Definition[]} definitions
 * @param {() => unknown} reload
 */
function attributes(user, definitions, reload) {
  const held = Object.entries(user.attributes);
  const editable = definitions.length > 0 && !user.deleted && !user.roles.includes('ADMIN');
  return card('Attributes', [
    held.length > 0 && facts(held.map(([key, value]) => [key, asText(value) || '“”'])),
    held.length === 0 && note('None set. ', definitions.length === 0 && h('a', { href: '#/attributes' }, 'Define an attribute first.')),
    definitions.length > 0 && user.roles.includes('ADMIN') && note('They cannot be edited while the user has the ADMIN role.'),
  ], editable && button('Edit', () => editAttributes(user, definitions, reload), 'small', 'attributes'));
}

/**
 * @param {User} user
 * @param {Definition[]} definitions
 * @param {() => unknown} reload
 */
function editAttributes(user, definitions, reload) {
  const held = new Map(Object.entries(user.attributes));
  const controls = definitions.map(({ key, type }) => {
    const control = type === 'boolean' ? select({}, [['', 'Not set'], 'true', 'false']) : h('input', { placeholder: 'Not set', autocomplete: 'off' });
    control.value = asText(held.get(key));
    return { key, type, control, before: control.value };
  });
  ask({
    title: 'Edit attributes', action: 'Save', done: 'Attributes saved.', reload,
    content: controls.map(({ key, type, control }) => field(key, control, accepts[type])),
    submit() {
      // Only what was changed is sent, so that another writer's values stay. The server coerces the text.
      const changed = controls.filter(({ control, before }) => control.value !== before);
      return call('PATCH', path`/api/v1/users/${user.principalId}`, {
        attributes: Object.fromEntries(changed.map(({ key, control }) => [key, control.value || null])),
      });
    },
  });
}
