// The members and invitations on a tenant's page.
import { call, onConflict, path } from '../api.js';
import { ask, field, listField, listOf, reveal, select } from '../parts/dialogs.js';
import { h } from '../parts/dom.js';
import { date } from '../parts/format.js';
import { chosenPerson, personField } from '../parts/person.js';
import { actor, badge, button, card, entity, loaded, note, soft, table } from '../parts/widgets.js';
import { isOrganization } from './tenants.js';

/** @typedef {import('../api.js').Tenant} Tenant */
/** @typedef {{ userId: string, name: string, role: string, groups?: string[], joinedAt: string, etag: string }} Member */
/** @typedef {{ id: string, role: string, groups?: string[], email?: string, createdBy: string, expiresAt: string }} Invitation */

export const tenantChanged = onConflict('Somebody has changed this tenant since you opened it. Look at it again.');

/** @param {string} [value] */
function roleField(value = 'member') {
  return field('Role', select({ name: 'role', value }, [
    ['viewer', 'viewer: reads'], ['member', 'member: reads and writes'], ['admin', 'admin: also manages members'],
  ]));
}

/** @param {string[]} [groups] */
const groupsField = (groups) => listField('Groups', 'groups', 'One on each line. An app’s rules see them as user.groups.', groups);

/** @param {{ groups?: string[] }} holder */
const groupBadges = ({ groups }) => groups && h('span', 'badges', groups.map((name) => badge(name, 'cool')));

/**
 * @param {Tenant} tenant
 * @param {() => unknown} reload Of the whole page, since a change of members is also a new revision of the tenant.
 */
export function members(tenant, reload) {
  const memberPath = (/** @type {string} */ user) => path`/__tenants/${tenant.id}/members/${user}`;

  /** @param {Member} member */
  function controls({ userId, name, role, groups, etag }) {
    const who = name || userId;
    const asShown = { ifMatch: etag };
    const remove = (/** @type {string} */ more) => button('Remove', () => ask({
      title: `Remove ${who}?`, action: 'Remove', danger: true, done: 'Member removed.', reload,
      content: h('p', {}, 'Their sync with this tenant ends at once. What they wrote stays.', more),
      submit: () => call('DELETE', memberPath(userId), undefined, asShown),
    }), 'small danger', who);
    if (isOrganization(tenant)) return remove(' Remove them at the identity provider too, or their next token brings them back.');
    const editGroups = button('Groups', () => ask({
      title: `Groups of ${who}`, content: groupsField(groups), action: 'Save', done: 'Groups saved.', reload,
      submit: (values) => call('PUT', memberPath(userId), { groups: listOf(values, 'groups') }, asShown),
    }), 'small', `of ${who}`);
    return role === 'owner' ? editGroups : [
      editGroups,
      button('Change role', () => ask({
        title: `Change the role of ${who}`, content: roleField(role), action: 'Save', done: 'Role changed.', reload,
        submit: (values) => call('PUT', memberPath(userId), { role: values.get('role') }, asShown),
      }), 'small', `of ${who}`),
      button('Hand over', () => ask({
        title: `Hand over to ${who}?`, action: 'Hand over', done: 'Tenant handed over.', reload,
        content: h('p', {}, 'They become the owner, and the present owner stays as an admin.'),
        submit: () => call('POST', path`/__tenants/${tenant.id}/transfer?rev=${tenant.rev}`, { userId }).catch(tenantChanged),
      }), 'small', `to ${who}`),
      remove(''),
    ];
  }

  const list = loaded(async () => {
    /** @type {Member[]} */
    const all = await call('GET', path`/__tenants/${tenant.id}/members`);
    return all.length === 0 ? note('None. Deleted users are not listed.') : table(all, [
      ['Member', ({ userId, name }) => entity('users', userId, name)],
      ['Role', ({ role }) => badge(role, role === 'owner' ? 'warn' : '')],
      ['Groups', groupBadges],
      ['Joined', ({ joinedAt }) => date(joinedAt)],
      ['Actions', controls, 'controls'],
    ]);
  });

  const add = () => ask({
    title: 'Add a member', action: 'Add', done: 'Member added.', reload,
    content: [personField('Person'), roleField()],
    submit: (values) => call('PUT', memberPath(chosenPerson(values)), { role: values.get('role') }, { ifNew: true }),
  });
  if (isOrganization(tenant)) return card('Members', h('div', 'stack', note('The identity provider decides who belongs. Each is listed from their first request.'), list.element));
  return card('Members', list.element, !tenant.personal && button('Add member', add, 'small'));
}

/** @param {Tenant} tenant */
export function invitations(tenant) {
  const target = path`/__tenants/${tenant.id}/invitations`;

  const revoke = (/** @type {Invitation} */ { id }) => ask({
    title: 'Revoke this invitation?', content: h('p', {}, 'Its token stops working.'),
    action: 'Revoke', danger: true, done: 'Invitation revoked.', reload: list.reload,
    submit: () => call('DELETE', target + path`/${id}`),
  });

  const list = loaded(async () => {
    /** @type {Invitation[]} */
    const open = await call('GET', target);
    return open.length === 0 ? note('No open invitations.') : table(open, [
      ['For', ({ email }) => email ?? soft('Whoever has the token')],
      ['Role', ({ role }) => badge(role)],
      ['Groups', groupBadges],
      ['Made by', ({ createdBy }) => actor(createdBy)],
      ['Expires', ({ expiresAt }) => date(expiresAt)],
      ['Actions', (invitation) => button('Revoke', () => revoke(invitation), 'small danger', `the invitation for ${invitation.email ?? 'anyone'}`), 'controls'],
    ]);
  });

  const invite = () => ask({
    title: 'Invite someone', action: 'Create invitation',
    content: [
      field('Email', h('input', { name: 'email', type: 'email', autocomplete: 'off' }), 'Optional. With one, only that verified address can accept.'),
      roleField(),
      groupsField(),
    ],
    submit: (values) => call('POST', target, { role: values.get('role'), email: values.get('email') || undefined, groups: listOf(values, 'groups') }),
    after({ token }) {
      reveal('Invitation token', 'Copy it now: it is not shown again. It works once, when your app posts it to /__invitations/accept.', token);
      return list.reload();
    },
  });
  return card('Invitations', list.element, button('Invite', invite, 'small'));
}
