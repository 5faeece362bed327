// Creating, groups, keys for data, errors, webhooks, quotas, exporting, suspending and erasing.
import assert from 'node:assert/strict';
import { gunzipSync } from 'node:zlib';
import { call, input, until } from '../../harness/pouch.mjs';
import { MARKUP, press, shows } from '../browser.mjs';
import { admin, api, card, choose, confirm, dialog, downloadBy, follow, looksRight, page, said, section } from './steps.mjs';

const title = (text) => shows(page.getByRole('heading', { level: 1 }), [text]);
const idInAddress = () => decodeURIComponent(page.url().split('/').at(-1));
const name = `Zoë ${MARKUP}`;

// A user with a password, and one without.
await section('Users');
await press(page, 'New user');
await dialog.getByLabel('Name', { exact: true }).fill(name);
await dialog.getByLabel('Email').fill('new@example.com');
await dialog.getByLabel('Password').fill('a long enough secret');
await looksRight('new-user');
await confirm(null, 'Create user', 'User created.');
await title(name);
const user = idInAddress();
const { token } = await api('POST', '/login', undefined, { username: 'new@example.com', password: 'a long enough secret' });
await section('Users');
await press(page, 'New user');
await dialog.getByLabel('Name', { exact: true }).fill('Invited');
await dialog.getByLabel('Email').fill('NEW@example.com');
await confirm(null, 'Create user', 'A user with this email address exists already');
await dialog.getByLabel('Email').fill('invited@example.com');
await press(dialog, 'Create user');
await title('Invited');
await section('Users');
await page.getByRole('searchbox').fill('zoe');
await shows(page.locator('tbody .entity a'), [name]);

// When they were last seen, their devices and their device keys.
const { key: deviceKey } = await api('POST', '/__users/me/device-keys', token, { name: MARKUP });
await api('GET', '/__tenants', deviceKey);
await api('PUT', '/notes/unpulled', token, {});
const tenant = (await api('GET', '/__users/me', token)).personalTenantId;
const pulled = parseInt((await api('GET', '/notes/', token)).update_seq) - 1;
const report = { id: 'phone', name: MARKUP, tenant, database: 'notes', pulled, waiting: 2, failing: true, error: MARKUP + 'x'.repeat(200), errorAt: Date.now() };
await call('GET', `${input.url}/notes/_local/phone`, { token, headers: { 'X-Couchgate-Device': encodeURIComponent(JSON.stringify(report)) }, want: 404 });
await until('the visit is noted', async () => (await api('GET', `/api/v1/admin/users/${user}`, admin)).data.lastSeenAt);
await page.reload();
await shows(page.locator('td[data-label="Last seen"]'), ['Within 15 minutes']);
await follow(name);
await card('Device keys').getByText(MARKUP).waitFor();
await shows(card('Devices').locator('.badge'), ['Failing', '1 change behind', '2 edits waiting']);
await shows(card('Devices').locator('strong'), [MARKUP]);
await looksRight('devices');
await confirm(`Revoke ${MARKUP}`, 'Revoke', 'Device key revoked.');
await api('GET', '/__tenants', deviceKey, undefined, 401);

// A team for that user, and their groups.
await section('Tenants');
await press(page, 'New team');
await dialog.getByLabel('Name', { exact: true }).fill(`New ${MARKUP}`);
await choose(user, name);
await looksRight('new-team');
await confirm(null, 'Create team', 'Team created.');
await title(`New ${MARKUP}`);
const team = idInAddress();
await press(page, `Groups of ${name}`);
await dialog.getByLabel('Groups').fill(` north, east\n\n${MARKUP}`);
await confirm(null, 'Save', 'Groups saved.');
await shows(card('Members').locator('.badge.cool'), [MARKUP, 'north, east']);
assert.deepEqual((await api('GET', `/__tenants/${team}/members`, token)).map(({ userId, role, groups }) => [userId, role, groups]), [[user, 'owner', [MARKUP, 'north, east']]]);

// A key for that team's data alone.
await section('API keys');
await press(page, 'New key');
await dialog.getByLabel('Name').fill('Reports');
await dialog.getByLabel('Read documents').check();
await dialog.getByText('Limit it to').click();
await dialog.getByLabel('Tenants', { exact: true }).fill(team);
await looksRight('new-key');
await press(dialog, 'Create key');
const key = await dialog.getByRole('textbox', { name: 'API key' }).inputValue();
await press(dialog, 'Done');
await said('Only the tenants');
await api('GET', `/t/${team}/notes/_all_docs`, key);
await api('PUT', `/t/${team}/notes/a`, key, {}, 403);
await api('GET', '/t/boss_personal/notes/_all_docs', key, undefined, 403);

// Errors.
await api('PUT', `/__tenants/${team}/members/me`, token, { [MARKUP]: 1 }, 400);
await section('Errors');
await page.locator('tr', { hasText: 'injected' }).getByText('PUT /__tenants/:id/members/:user').waitFor();
await looksRight('errors');
await page.getByLabel('Kind').selectOption('The server’s (5xx)');
await said('No errors in the last day');

// Webhooks. The receiver fails until it is told otherwise, and lists the documents that it has taken.
const receiver = async (path) => (await fetch(input.receiver + path)).json();
await until('an instance delivers', async () => (await api('GET', '/api/v1/admin/webhooks', admin)).data[0].deliveredBy);
await api('POST', `/t/${team}/hooked/_bulk_docs`, token, { docs: [{ _id: MARKUP }, { _id: 'second' }, { _id: 'third' }] });
await until('the deliveries are given up', async () => (await api('GET', '/api/v1/admin/webhooks', admin)).data[0].failed === 3);
await section('Webhooks');
await said('3 events given up');
await said(`hooked / ${MARKUP}`);
await looksRight('webhooks');
await press(page, 'Send a test to mailer');
await said('The test was not delivered');
await receiver('/mend');
await page.locator('.loaded[aria-busy]').first().waitFor({ state: 'detached' });
await page.locator('tr', { hasText: 'second' }).getByRole('button').click();
await said('2 events given up');
assert.deepEqual(await receiver('/taken'), ['second']);
await press(page, 'Replay all of mailer');
await said('No delivery has been given up.');
assert.deepEqual((await receiver('/taken')).sort(), [MARKUP, 'second', 'third']);
await said('the receiver answered 410');
await page.locator('.loaded[aria-busy]').first().waitFor({ state: 'detached' });
await press(page, 'Retry now for mailer');
await until('the webhook goes on', async () => !(await api('GET', '/api/v1/admin/webhooks', admin)).data[0].gone);

// Tenants by size, and a quota.
await section('Storage');
await page.locator('tbody tr').first().getByText(`Crew ${MARKUP}`).waitFor();
const crew = (await api('GET', '/api/v1/admin/tenant-sizes', admin)).data[0].id;
await press(page, `Set quota of Crew ${MARKUP}`);
await dialog.getByLabel('Size', { exact: true }).fill('lots');
await press(dialog, 'Save');
await dialog.getByRole('alert').waitFor();
await dialog.getByLabel('Size', { exact: true }).fill('1KiB');
await confirm(null, 'Save', 'Quota saved.');
await page.locator('tbody tr').first().getByText('Full').waitFor();
assert.equal((await api('GET', `/__tenants/${crew}/usage`, admin)).maxSize, 1024);
await looksRight('storage');
await follow(`Crew ${MARKUP}`);
await card('Storage').getByText('Full').waitFor();
await press(page, `Set quota of Crew ${MARKUP}`);
await dialog.getByRole('combobox').selectOption('The server’s default');
await press(dialog, 'Save');
await card('Storage').getByText('No limit').waitFor();
assert.equal((await api('GET', `/__tenants/${crew}/usage`, admin)).ownMaxSize, false);

// An export. Only a whole archive unpacks.
const archive = String(gunzipSync(await downloadBy('Export')));
assert.ok(archive.includes('Café roof') && archive.includes('job1229'));

// Suspending and erasing.
await page.goto(`${input.url}/__console/#/users/${encodeURIComponent(user)}`);
await confirm('Suspend', 'Suspend', 'User suspended.');
await page.getByRole('button', { name: 'Resume' }).waitFor();
await api('GET', '/__tenants', token, undefined, 403);
await looksRight('suspended');
await press(page, 'Resume');
await said('User resumed.');
await api('GET', '/__tenants', token);
await confirm('Delete user', 'Delete', 'Deleted on');
await press(page, 'Erase');
await dialog.getByRole('textbox').fill('erase');
await looksRight('erase');
await confirm(null, 'Erase for good', 'User erased.');
await api('GET', `/api/v1/admin/users/${encodeURIComponent(user)}`, admin, undefined, 404);
for (const list of ['users?pageSize=100', 'tenants?pageSize=100', 'audit?pageSize=100', 'errors']) {
  assert.doesNotMatch(JSON.stringify(await api('GET', `/api/v1/admin/${list}`, admin)), /Zoë|new@example/i);
}
