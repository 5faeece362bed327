// The devices and the device keys on a user's page.
import { call, path } from '../api.js';
import { ask } from '../parts/dialogs.js';
import { h } from '../parts/dom.js';
import { count, date, duration, lastSeen, number } from '../parts/format.js';
import { badge, button, card, code, link, loaded, note, soft, table } from '../parts/widgets.js';

/** @typedef {{ id: string, name: string, createdAt: string, lastUsedAt: string | null }} DeviceKey */

/**
 * @typedef {{ tenant?: string, database: string, reportedAt: string, behind: number | null, waiting: number,
 *   failing: boolean, lastError?: string, lastErrorAt?: string }} Sync
 */

/** A device counts no more waiting edits than this. */
const MAX_COUNTED = 1000;

/** @param {string} timestamp */
const ago = (timestamp) => h('time', { dateTime: timestamp, title: new Date(timestamp).toLocaleString() }, `${duration((Date.now() - Date.parse(timestamp)) / 1000)} ago`);

/** @param {Sync} sync */
function progress({ behind, waiting, failing }) {
  return h('span', 'badges',
    failing && badge('Failing', 'bad'),
    behind === null && badge('Cannot be read', 'warn'),
    Boolean(behind) && badge(`${count(behind ?? 0, 'change')} behind`, 'warn'),
    waiting > 0 && badge(`${waiting < MAX_COUNTED ? count(waiting, 'edit') : `${number(waiting)} or more edits`} waiting`, 'warn'),
    !failing && behind === 0 && waiting === 0 && badge('Up to date', 'good'));
}

/** @param {import('../api.js').UserDetail} user */
export function devices(user) {
  const tenantName = (/** @type {string} */ tenant) => user.tenants.find(({ id }) => id === tenant)?.name;
  const list = loaded(async () => {
    /** @type {{ id: string, name?: string, databases: Sync[] }[]} */
    const all = await call('GET', path`/__users/${user.id}/devices`);
    if (all.length === 0) return note('None has reported. Only devices that sync with the client package do.');
    return table(all.flatMap(({ id, name, databases }) => databases.map((sync) => ({ id, name, ...sync }))), [
      ['Device', ({ id, name }) => h('span', {}, name && h('strong', { dir: 'auto' }, name), ' ', code(id.slice(0, 6)))],
      ['Database', ({ tenant, database }) => h('span', {}, code(database), tenant && [' in ', link('tenants', tenant, tenantName(tenant))])],
      ['Sync', progress],
      ['Last report', ({ reportedAt }) => ago(reportedAt)],
      ['Last error', ({ lastError, lastErrorAt }) => (lastErrorAt ? h('span', {}, h('bdi', {}, lastError), ', ', ago(lastErrorAt)) : soft('None'))],
    ]);
  });
  return card('Devices', list.element, button('Refresh', list.reload, 'small', 'devices'));
}

/** @param {import('../api.js').User} user */
export function deviceKeys(user) {
  const target = path`/__users/${user.id}/device-keys`;
  const revoke = (/** @type {DeviceKey} */ { id, name }) => ask({
    title: `Revoke ${name}?`, action: 'Revoke', danger: true, done: 'Device key revoked.', reload: list.reload,
    content: h('p', {}, 'That device stops syncing at once, and has to sign in again. It keeps what it holds.'),
    submit: () => call('DELETE', target + path`/${id}`),
  });
  const list = loaded(async () => {
    /** @type {DeviceKey[]} */
    const keys = await call('GET', target);
    return keys.length === 0 ? note('None.') : table(keys, [
      ['Device', ({ name }) => h('strong', {}, name)],
      ['Last used', ({ lastUsedAt }) => lastSeen(lastUsedAt)],
      ['Created', ({ createdAt }) => date(createdAt)],
      ['Actions', (key) => button('Revoke', () => revoke(key), 'small danger', key.name), 'controls'],
    ]);
  });
  return card('Device keys', list.element);
}
