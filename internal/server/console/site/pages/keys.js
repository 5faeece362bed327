// API keys, for an app's own server.
import { call, data, path } from '../api.js';
import { ask, checkbox, field, listField, listOf, reveal } from '../parts/dialogs.js';
import { h } from '../parts/dom.js';
import { date } from '../parts/format.js';
import { actor, badge, button, code, empty, heading, link, loaded, soft, table } from '../parts/widgets.js';

/** @typedef {{ id: string, name: string, permissions: string[], apps?: string[], tenants?: string[], createdBy: string, createdAt: string }} Key */

const userPermissions = {
  USER_READ: 'Read a user',
  USER_LIST: 'List users',
  USER_CREATE: 'Create users',
  USER_UPDATE: 'Update users',
  USER_DELETE: 'Delete users',
  USER_ROLE_MANAGE: 'Manage roles',
};
const dataPermissions = {
  DATA_READ: 'Read documents',
  DATA_WRITE: 'Write documents',
  TENANT_MANAGE: 'Manage teams',
  EVENT_READ: 'Read events',
};
/** @type {Record<string, string>} */
const labels = { ...userPermissions, ...dataPermissions };
const all = '/api/v1/admin/api-keys';

/** @param {Key} key */
function rights({ permissions, apps, tenants }) {
  const administers = Object.keys(userPermissions).every((name) => permissions.includes(name));
  const listed = permissions.filter((name) => !(administers && name in userPermissions));
  return h('span', 'lines',
    h('span', 'badges', administers && badge('Administrator', 'warn'), listed.map((name) => badge(labels[name] ?? name, name in dataPermissions ? 'cool' : ''))),
    apps && h('span', 'badges', soft('Only the apps'), apps.map(code)),
    tenants && h('span', 'badges', soft('Only the tenants'), tenants.map((id) => link('tenants', id))));
}

/**
 * @param {string} legend
 * @param {Record<string, string>} permissions
 */
const choices = (legend, permissions) => h('fieldset', 'pairs', h('legend', {}, legend),
  Object.entries(permissions).map(([value, label]) => checkbox({ name: 'permissions', value }, label)));

/** @type {import('../main.js').Page} */
export function keysPage() {
  const list = loaded(async () => {
    /** @type {Key[]} */
    const keys = await data(all);
    if (keys.length === 0) return empty('keys', 'No API keys yet', 'Create one for each back end, so that you can revoke it alone.');
    return table(keys, [
      ['Key', ({ id, name }) => h('span', 'entity', h('span', {}, h('strong', {}, name), code(id)))],
      ['Permissions', rights],
      ['Made by', ({ createdBy }) => actor(createdBy)],
      ['Created', ({ createdAt }) => date(createdAt)],
      ['Actions', (key) => button('Revoke', () => revoke(key), 'small danger', key.name), 'controls'],
    ]);
  });

  const create = () => ask({
    title: 'New API key', action: 'Create key',
    content: [
      field('Name', h('input', { name: 'name', required: true, maxLength: 255, autocomplete: 'off' }), 'What will use it.'),
      choices('Users', userPermissions),
      choices('Tenants’ data, past the rules', dataPermissions),
      h('details', {}, h('summary', {}, 'Limit it to some apps or tenants'),
        listField('Apps', 'apps', 'One name on each line. A limited key can have no permission on users.'),
        listField('Tenants', 'tenants', 'One id on each line.')),
    ],
    async submit(values) {
      if (!values.has('permissions')) throw new Error('Choose at least one permission.');
      const limits = ['apps', 'tenants'].map((name) => [name, listOf(values, name)]).filter(([, items]) => items.length);
      return call('POST', all, { name: values.get('name'), permissions: values.getAll('permissions'), ...Object.fromEntries(limits) });
    },
    after(reply) {
      reveal('API key', 'Copy it now: only its hash is kept, so it is not shown again. Send it as X-API-Key.', reply.data.key);
      return list.reload();
    },
  });

  const revoke = (/** @type {Key} */ { id, name }) => ask({
    title: `Revoke ${name}?`, action: 'Revoke', danger: true, done: 'Key revoked.', reload: list.reload,
    content: h('p', {}, 'Whatever uses this key is refused from now on. This cannot be undone.'),
    submit: () => call('DELETE', all + path`/${id}`),
  });

  return [
    heading('API keys', { about: 'A key lets your own server manage users and teams, and reach tenants’ data, without being a user.', actions: button('New key', create, 'primary') }),
    h('section', 'card bare', list.element),
  ];
}
