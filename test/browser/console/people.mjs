// The overview, users, tenants, attributes and keys.
import assert from 'node:assert/strict';
import { devToken, input, until } from '../../harness/pouch.mjs';
import { MARKUP, press, shows, staysText } from '../browser.mjs';
import { admin, api, card, choose, confirm, dialog, follow, looksRight, page, said, section } from './steps.mjs';

const owner = await devToken(input.url, { sub: 'a/b|é', name: MARKUP });
const mate = await devToken(input.url, { sub: 'mate', name: 'Teammate' });
const ownerId = encodeURIComponent('user_a/b|é');
const { id: team } = await api('POST', '/__tenants', owner, { name: `Team ${MARKUP}` });
await api('POST', `/t/${team}/notes/_bulk_docs`, owner, { docs: [{}, {}, {}] });
await api('POST', '/__bootstrap', mate);
await Promise.all(Array.from({ length: 21 }, (_, i) => api('POST', '/api/v1/users/identify', admin, { email: `filler${i}@example.com` })));

const names = page.locator('tbody .entity a');

await page.goto(`${input.url}/__console`);
await looksRight('sign-in');
await press(page, 'Sign in as the dev administrator');

// Overview: the charts follow what the server does.
await said('The store is healthy');
await page.route('**/admin/overview', async (route) => {
  const json = await (await route.fetch()).json();
  Object.assign(json.data.store, { healthy: false, problem: 'the disk is full' });
  await route.fulfill({ json });
});
await said('The store cannot save changes');
await page.unrouteAll({ behavior: 'wait' });
await said('The store is healthy');
const feed = new AbortController();
await fetch(`${input.url}/t/${team}/notes/_changes?feed=continuous&heartbeat=100`, { headers: { Authorization: `Bearer ${owner}` }, signal: feed.signal });
await shows(card('Open feeds').locator('.figure strong'), ['1']);
feed.abort();
await shows(card('Open feeds').locator('.figure strong'), ['0']);
await api('GET', '/__tenants', undefined, undefined, 401);
await until('the error is charted', async () => /at most (?!0 )/.test(await card('Errors').getByRole('img').getAttribute('aria-label')));
await looksRight('overview');

// Attribute definitions.
await section('User Attributes');
await said('No attributes yet');
for (const report of ['Attribute defined.', 'This attribute exists already']) {
  await press(page, 'New attribute');
  await dialog.getByLabel('Key').fill('seats');
  await dialog.getByLabel('Type').selectOption('number');
  await confirm(null, 'Define', report);
}
await page.keyboard.press('Escape');
await looksRight('attributes');

// Users: pages, and a search by keyboard that survives a reload.
await section('Users');
await said('25 users · page 1 of 2');
await press(page, 'Next');
await said('page 2 of 2');
assert.equal(await names.count(), 5);
await page.keyboard.press('/');
await page.keyboard.type('nobody at all');
await said('No users match');
await page.getByRole('searchbox').fill('injected');
await shows(names, [MARKUP]);
await page.reload();
await shows(names, [MARKUP]);
await staysText(page);
await looksRight('users');

// One user.
await follow(MARKUP);
await shows(page.getByRole('heading', { level: 1 }), [MARKUP]);
await staysText(page);
await looksRight('user');
const stored = async () => (await api('GET', `/api/v1/admin/users/${ownerId}`, admin)).data;
await press(page, 'Edit attributes');
await dialog.getByLabel('seats').fill('many');
await press(dialog, 'Save');
await dialog.getByRole('alert').getByText('seats').waitFor();
await dialog.getByLabel('seats').fill('12');
await confirm(null, 'Save', 'Attributes saved.');
await shows(card('Attributes').locator('dd'), ['12']);
assert.deepEqual((await stored()).attributes, { seats: 12 });
await page.getByRole('checkbox', { name: 'ADMIN' }).click();
await confirm(null, 'Give role', 'ADMIN role given.');
assert.ok((await stored()).roles.includes('ADMIN'));

await page.getByText('Administrator', { exact: true }).nth(1).waitFor();
await press(page, 'Delete user');
await page.keyboard.press('Enter'); // The keyboard starts on Cancel.
await dialog.waitFor({ state: 'detached' });
assert.equal((await stored()).deleted, false);
await confirm('Delete user', 'Delete', 'Deleted on');
await api('GET', '/__tenants', owner, undefined, 403);
await press(page, 'Restore user');
await said('User restored.');
await api('GET', '/__tenants', owner);

// Tenants, and one team.
await section('Tenants');
await page.getByLabel('Kind').selectOption('Teams');
await shows(names, [`Team ${MARKUP}`]);
await looksRight('tenants');
await follow(`Team ${MARKUP}`);
await shows(card('Databases').locator('td:nth-child(-n+2)'), ['notes', '3']);
await staysText(page);

await press(page, 'Invite');
await press(dialog, 'Create invitation');
await api('POST', '/__invitations/accept', mate, { token: await dialog.getByRole('textbox', { name: 'Invitation token' }).inputValue() });
await press(dialog, 'Done');
await page.reload();
await press(page, 'Invite');
await dialog.getByLabel('Email').fill('guest@example.com');
await press(dialog, 'Create invitation');
await press(dialog, 'Done');
await card('Invitations').getByText('guest@example.com').waitFor();
await looksRight('tenant');
await confirm('Revoke the invitation for guest@example.com', 'Revoke', 'No open invitations.');

const roles = async () => (await api('GET', `/__tenants/${team}/members`, admin)).map(({ role }) => role);
await press(page, 'Change role of Teammate');
await dialog.getByLabel('Role').selectOption('viewer');
await confirm(null, 'Save', 'Role changed.');
assert.deepEqual(await roles(), ['owner', 'viewer']);
await confirm('Remove Teammate', 'Remove', 'Member removed.');
assert.deepEqual(await roles(), ['owner']);
await press(page, 'Add member');
await choose('teamm', 'Teammate');
await confirm(null, 'Add', 'Member added.');
await confirm('Hand over to Teammate', 'Hand over', 'Tenant handed over.');
assert.deepEqual(await roles(), ['admin', 'owner']);

await confirm('Delete tenant', 'Delete', 'Deleted on');
await api('GET', `/t/${team}/notes`, mate, undefined, 403);
await press(page, 'Restore tenant');
await said('Tenant restored.');
assert.equal((await api('GET', `/t/${team}/notes`, mate)).doc_count, 3);
await confirm('Delete tenant', 'Delete', 'Deleted on');
await press(page, 'Purge');
await dialog.getByRole('textbox').fill('purge');
await confirm(null, 'Erase for good', 'Tenant purged.');
await api('POST', `/__tenants/${team}/restore`, admin, undefined, 404);

// API keys.
await section('API keys');
await press(page, 'New key');
await dialog.getByLabel('Name').fill(MARKUP);
await dialog.getByLabel('List users').check();
await press(dialog, 'Create key');
const key = await dialog.getByRole('textbox', { name: 'API key' }).inputValue();
await press(dialog, 'Done');
await staysText(page);
await looksRight('keys');
await api('GET', '/api/v1/users', key);
await api('DELETE', '/users/user_mate', key, undefined, 403);
await confirm(`Revoke ${MARKUP}`, 'Revoke', 'No API keys yet');
await api('GET', '/api/v1/users', key, undefined, 401);

// A page that cannot load says so, and recovers.
await page.context().setOffline(true);
await section('User Attributes');
await said('The server cannot be reached.');
await page.context().setOffline(false);
await press(page, 'Try again');
await confirm('Delete seats', 'Delete', 'No attributes yet');
