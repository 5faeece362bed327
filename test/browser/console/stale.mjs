// Somebody changes a thing between the page's load and the click. The console uses one instance, and they use another.
import assert from 'node:assert/strict';
import { call, devToken, input, local, remote, send } from '../../harness/pouch.mjs';
import { press, shows } from '../browser.mjs';
import { admin, card, choose, confirm, dialog, follow, looksRight, page, said } from './steps.mjs';

const other = async (method, path, token, body, want = [200, 201, 204]) => (await call(method, input.otherUrl + path, { token, body, want })).body;
const [lead, kim] = await Promise.all(['Lead', 'Kim'].map((name) => devToken(input.otherUrl, { sub: name.toLowerCase(), name })));
const { id: team } = await other('POST', '/__tenants', lead, { name: 'Racers' });
await other('POST', '/__bootstrap', kim);

const device = local();
const server = remote(`${input.otherUrl}/t/${team}/notes`, lead);
const content = page.getByLabel('Content as JSON');
const CHANGED = 'Somebody has changed this document';

/** Opens a page, and waits for its heading. */
async function visit(hash, title) {
  await page.evaluate((to) => { location.hash = to; }, hash);
  await shows(page.getByRole('heading', { level: 1 }), [title]);
  await page.locator('.skeleton').first().waitFor({ state: 'detached' });
  await send(title);
}

const version = (_id, text) => ({ _id, _rev: `1-${text}`, text, _attachments: { 'note.txt': { content_type: 'text/plain', data: btoa(text) } } });

/** Syncs a document with a live version for each text, of which the last wins, and opens it. */
async function open(id, ...texts) {
  await device.bulkDocs(texts.map((text) => version(id, text)), { new_edits: false });
  await push();
  await visit(`#/tenants/${team}?database=notes&doc=${id}`, id);
}

const push = () => device.replicate.to(server);
const onDevice = (change) => change.then(push);

/** The texts of a document's live versions on the server. */
async function live(id) {
  const leaves = await server.get(id, { open_revs: 'all' });
  return leaves.filter(({ ok }) => !ok._deleted).map(({ ok }) => ok.text).sort();
}

async function refused(opener, action, why) {
  if (opener) await press(page, opener);
  await press(dialog, action);
  await dialog.getByRole('alert').getByText(why).waitFor();
  await press(dialog, 'Cancel');
  await dialog.waitFor({ state: 'detached' });
}

let awaited;
await page.route(/\/__(inspect|tenants)/, (route) => {
  if (awaited?.method !== route.request().method()) return route.continue();
  const { handle } = awaited;
  awaited = undefined;
  return handle(route);
});

/** Takes over the console's next request with a method. */
const onNext = (method, handle) => { awaited = { method, handle }; };
const beforeNext = (method, meanwhile) => onNext(method, (route) => meanwhile().then(() => route.continue()));

// A device resolves the conflict the other way: before the click, during it, and offline.
await open('before', 'a', 'b');
await onDevice(device.remove('before', '1-a'));
await refused('Keep 1-a', 'Keep it', CHANGED);
await card('Conflicts').waitFor({ state: 'detached' });
assert.deepEqual(await live('before'), ['b']);

await open('during', 'a', 'b');
beforeNext('PUT', () => onDevice(device.remove('during', '1-a')));
await refused('Keep 1-a', 'Keep it', CHANGED);
assert.deepEqual(await live('during'), ['b']);

await open('offline', 'a', 'b');
await device.remove('offline', '1-a');
await confirm('Keep 1-a', 'Keep it', 'Conflict resolved.');
await device.sync(server);
assert.deepEqual(await live('offline'), ['a']);
assert.equal(String(await device.getAttachment('offline', 'note.txt')), 'a');

// A version that the page has not shown is never closed, nor taken for resolved.
await open('edited', 'a', 'b');
beforeNext('DELETE', () => onDevice(device.put({ _id: 'edited', _rev: '1-b', text: 'b2' })));
await refused('Keep 1-a', 'Keep it', CHANGED);
assert.deepEqual(await live('edited'), ['a', 'b2']);
await onDevice(device.bulkDocs([version('edited', 'c')], { new_edits: false }));
await refused('Delete document', 'Delete', CHANGED);
assert.deepEqual(await live('edited'), ['a', 'b2', 'c']);

// What was typed outlasts the back link, and another's edit, which it replaces only when asked again.
await open('typed', 'a');
await content.fill('{"text": "mine"}');
await follow('← notes');
await page.locator('tr', { hasText: 'typed' }).getByText('Unsaved edit').waitFor();
await follow('typed');
assert.equal(await content.inputValue(), '{"text": "mine"}');
await onDevice(device.put({ ...(await device.get('typed')), text: 'theirs' }));
await press(page, 'Save');
await card('Content').locator('pre').getByText('theirs').waitFor();
assert.deepEqual(await live('typed'), ['theirs']);
await looksRight('overtaken');
await press(page, 'Save over it');
await said('Document saved.');
assert.deepEqual(await live('typed'), ['mine']);
await page.getByRole('button', { name: 'Save', exact: true }).waitFor();

const upload = () => page.locator('input[type=file]').setInputFiles({ name: 'note.txt', mimeType: 'text/plain', buffer: Buffer.from('new') });
await upload();
await press(dialog, 'Cancel');
assert.equal(String(await server.getAttachment('typed', 'note.txt')), 'a');
await upload();
await confirm(null, 'Replace', 'Attachment saved.');
assert.equal(String(await server.getAttachment('typed', 'note.txt')), 'new');

await open('gone', 'a');
await content.fill('{"text": "too late"}');
await onDevice(device.remove('gone', '1-a'));
await press(page, 'Save');
await card('Your edit').getByText('too late').waitFor();
assert.deepEqual(await live('gone'), []);
await press(page, 'Discard my edit');
await said('There is no such document');

// It outlasts the session too, in the editor and in a dialog.
async function signInAgainAt(click) {
  onNext('PUT', (route) => route.continue({ headers: { ...route.request().headers(), authorization: `Bearer ${input.expired}` } }));
  await click();
  await said('Your session has ended. The token expired');
  await press(page, 'Sign in as the dev administrator');
}
await open('expired', 'a');
await content.fill('{"text": "kept"}');
await signInAgainAt(() => press(page, 'Save'));
await press(page, 'Save');
await said('Document saved.');
assert.deepEqual(await live('expired'), ['kept']);
await follow('← notes');
await shows(card('Documents').locator('a.id').last(), ['typed']);
await press(page, 'New document');
await dialog.getByLabel('Id').fill('fresh');
await dialog.getByLabel('Content as JSON').fill('{"text": "kept"}');
await signInAgainAt(() => press(dialog, 'Create'));
await confirm(null, 'Create', 'Document created.');
assert.deepEqual(await live('fresh'), ['kept']);

// Members.
const member = `/__tenants/${team}/members/kim`;
const standing = async () => (await other('GET', `/__tenants/${team}/members`, lead)).map(({ role, groups = [] }) => [role, ...groups].join(' '));
await other('PUT', member, admin, { role: 'member' });
await visit(`#/tenants/${team}`, 'Racers');
await other('PUT', member, lead, { groups: ['north'] });
await refused('Groups of Kim', 'Save', 'This membership has changed');
await card('Members').getByText('north').waitFor();
await other('PUT', member, lead, { role: 'admin' });
await refused('Remove Kim', 'Remove', 'This membership has changed');
await press(page, 'Add member');
await choose('kim', 'Kim');
await refused(null, 'Add', 'This membership exists already');
assert.deepEqual(await standing(), ['owner', 'admin north']);

await other('PUT', `/__tenants/${team}`, lead, { name: 'Winners' });
await refused('Hand over to Kim', 'Hand over', 'Somebody has changed this tenant');
await other('PUT', `/__tenants/${team}`, lead, { name: 'Racers' });
await refused('Delete tenant', 'Delete', 'Somebody has changed this tenant');
await other('PUT', `/__tenants/${team}/quota`, admin, { maxSize: '1GiB' });
await press(page, 'Set quota of Racers');
await dialog.getByRole('combobox').selectOption('No limit');
await refused(null, 'Save', 'Somebody has changed this quota');
await card('Storage').getByText('1 GiB').waitFor();

await other('DELETE', `/__tenants/${team}/members/me`, kim);
await refused('Change role of Kim', 'Save', 'This membership no longer exists');
await shows(card('Members').locator('.entity a'), ['Lead']);
assert.deepEqual(await standing(), ['owner']);

// A new team whose answer is lost.
await visit('#/tenants', 'Tenants');
onNext('POST', (route) => route.fetch().then(() => route.abort()));
await press(page, 'New team');
await dialog.getByLabel('Name', { exact: true }).fill('Only once');
await confirm(null, 'Create team', 'The server cannot be reached.');
await confirm(null, 'Create team', 'Team created.');
assert.equal((await other('GET', '/api/v1/admin/tenants?search=only+once', admin)).meta.totalCount, 1);
