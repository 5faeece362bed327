// The device keys on a user's page.
import { call, path } from '../api.js';
import { ask } from '../parts/dialogs.js';
import { h } from '../parts/dom.js';
import { date, lastSeen } from '../parts/format.js';
import { button, card, loaded, note, table } from '../parts/widgets.js';

/** @typedef {{ id: string, name: string, createdAt: string, lastUsedAt: string | null }} DeviceKey */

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
