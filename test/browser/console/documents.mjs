// Browsing, searching and editing documents, and seeing them as a member. The app jobs has the rules in testdata.
import assert from 'node:assert/strict';
import { devToken, input } from '../../harness/pouch.mjs';
import { MARKUP, press, shows, staysText } from '../browser.mjs';
import { admin, api, card, choose, confirm, dialog, downloadBy, follow, looksRight, page, said, section } from './steps.mjs';

const boss = await devToken(input.url, { sub: 'boss', name: 'Boss' });
const worker = await devToken(input.url, { sub: 'worker', name: `Worker ${MARKUP}` });
const { id: team } = await api('POST', '/__tenants', boss, { name: `Crew ${MARKUP}` });
await api('POST', '/__bootstrap', worker);
await api('PUT', `/__tenants/${team}/members/worker`, admin, { role: 'member' });
const jobs = `/t/${team}/jobs`;
const odd = `odd/?#+ ${MARKUP}`;
const stored = (id, query = '', want = 200) => api('GET', `${jobs}/${encodeURIComponent(id)}?${query}`, boss, undefined, want);
const gif = { content_type: 'image/gif', data: 'R0lGODlhAQABAIAAAAAAAP///yH5BAEAAAAALAAAAAABAAEAAAIBRAA7' };
await api('POST', `${jobs}/_bulk_docs`, boss, { docs: [
  ...Array.from({ length: 230 }, (_, i) => ({ _id: `job${1000 + i}`, title: `Job ${i}`, assignee: 'user_boss', hours: i })),
  { _id: 'last', title: 'Café roof', customer: 'Søren Weiß', assignee: 'user_worker', notes: [{ text: MARKUP }] },
  { _id: odd, [MARKUP]: MARKUP, assignee: 'user_worker', _attachments: { 'dot.gif': gif, [MARKUP]: { content_type: 'text/html', data: btoa(MARKUP) } } },
] });
// Under rules a user's pushes make no conflict.
for (const hash of 'abc') await api('PUT', `/__inspect/${team}/jobs/torn?new_edits=false`, admin, { _rev: `1-${hash}`, title: `${hash} ${MARKUP}`, hours: 1 });
const last = await stored('last');
const retitled = { ...last, _rev: '2-e', _revisions: { start: 2, ids: ['e', last._rev.slice(2)] }, title: `Mine ${MARKUP}` };
await api('POST', `${jobs}/_bulk_docs`, worker, { new_edits: false, docs: [retitled] });

const ids = card('Documents').locator('a.id');
const search = page.getByRole('searchbox');
const content = page.getByLabel('Content as JSON');

await section('Tenants');
await follow(`Crew ${MARKUP}`);
await follow('jobs');
await said('25 documents');
await looksRight('documents');
await press(page, 'Show more');
await said('50 documents');
assert.equal(await ids.nth(49).textContent(), 'job1049');

await search.fill('CAFE');
await shows(ids, ['last']);
await said('1 of 233 documents');
await search.fill('{"hours": {"$gt": 227}}');
await shows(ids, ['job1228', 'job1229']);
await search.fill('soren weiss');
await shows(ids, ['last']);
await search.fill('{"hours"');
await said('The selector is not valid JSON');
await search.fill('injected');
await shows(ids, ['last', odd, 'torn']);
await page.reload();
await shows(ids, ['last', odd, 'torn']);
await staysText(page);
await looksRight('documents-found');

// A conflict: a losing version is kept.
await page.getByLabel('Kind').selectOption('With conflicts');
await shows(ids, ['torn']);
await search.fill('{"hours": {"$gte": 0}}');
await said('1 of 231 documents');
await shows(ids, ['torn']);
await follow('torn');
await said('differ in: title.');
await looksRight('conflict');
await confirm('Keep 1-a', 'Keep it', 'Conflict resolved.');
const { _rev, ...kept } = await stored('torn', 'conflicts=true');
assert.deepEqual(kept, { _id: 'torn', title: `a ${MARKUP}`, hours: 1 }, _rev);

// An edit keeps the attachments, and digits that JavaScript would round.
await follow('← jobs');
await search.fill('dot.gif');
await follow(odd);
await page.locator('img.preview[src]').evaluate((image) => image.decode());
await looksRight('document');
assert.equal(String(await downloadBy(`Download ${MARKUP}`)), MARKUP);
for (const [text, report] of [['{"a":', 'not valid JSON'], ['{"_deleted": true}', 'Leave out “_deleted”'], ['{"serial": 12345678901234567891}', 'Document saved.']]) {
  await content.fill(text);
  await press(page, 'Save');
  await said(report);
}
await card('Content').locator('form:not([aria-busy])').waitFor();
await content.fill('{"typed": "before the upload"}');
await page.locator('input[type=file]').setInputFiles({ name: 'a+b é.txt', mimeType: 'text/plain', buffer: Buffer.from('uploaded') });
await card('Attachments').getByText('a+b é.txt').waitFor();
assert.equal(await content.inputValue(), '{"typed": "before the upload"}');
await confirm('Remove dot.gif', 'Remove', 'Attachment removed.');
await card('Attachments').getByText('dot.gif').waitFor({ state: 'detached' });
const raw = await (await fetch(`${input.url}/__inspect/${team}/jobs/${encodeURIComponent(odd)}`, { headers: { Authorization: `Bearer ${admin}` } })).text();
assert.match(raw, /"serial":12345678901234567891/);
assert.deepEqual(Object.keys((await stored(odd))._attachments).sort(), [MARKUP, 'a+b é.txt']);
await press(page, 'Discard my edit');

await follow('← jobs');
await press(page, 'New document');
await dialog.getByLabel('Id').fill('last');
await confirm(null, 'Create', 'A document has this id already.');
await dialog.getByLabel('Id').fill('made');
await dialog.getByLabel('Content as JSON').fill('{"title": "By hand"}');
await confirm(null, 'Create', 'Document created.');
assert.equal((await stored('made')).title, 'By hand');
await press(page, 'Why can’t a member see it?');
await choose('worker', 'Worker');
await press(dialog, 'Explain');
await card('Who sees it').getByText('doc.assignee is not set').waitFor();
await confirm('Delete document', 'Delete', 'Document deleted.');
await stored('made', '', 404);

// The history shows what changed, and brings a deleted document back.
await said('25 documents');
await page.goto(page.url().replace(/#.*/, `#/tenants/${team}?database=jobs&doc=made`));
await card('History').getByText('title: "By hand"').waitFor();
await looksRight('history');
const { rows: [, byHand] } = await api('GET', `${jobs}/_history/made`, boss);
await confirm(`Restore ${byHand.rev}`, 'Restore it', 'Version restored.');
assert.equal((await stored('made')).title, 'By hand');
await card('History').getByText('title: nothing → "By hand"').waitFor();
await api('PUT', `${jobs}/made`, boss, { ...(await stored('made')), title: 'Meanwhile' });
await confirm(`Restore ${byHand.rev}`, 'Restore it', 'Somebody has changed this document since you opened it.');
assert.equal((await stored('made')).title, 'Meanwhile');
await page.keyboard.press('Escape');
await follow('← jobs');

// As a member.
await page.getByLabel('See as').selectOption(`As Worker ${MARKUP}`);
await shows(ids, ['last']);
await card('Refused edits').getByText('only the owner may change the title').waitFor();
await looksRight('as-member');
await press(page, 'Show the refused edit of last');
await dialog.getByText(`Mine ${MARKUP}`).waitFor();
await looksRight('refused-edit');
await press(dialog, 'Done');
await follow('last');
await card('Content').getByText('Café roof').waitFor();
assert.equal(await content.count(), 0);

// All of that is in the audit trail.
await section('Audit trail');
await search.fill('made');
await shows(page.locator('.action', { hasText: 'written' }), Array(4).fill('documents_written')); // The refused restore too.
await page.locator('.action', { hasText: 'documents_read' }).first().waitFor();
await search.fill('worker <img');
await page.locator('tr', { hasText: 'documents_read' }).getByRole('link', { name: 'Administrator' }).first().waitFor();
await page.locator('tr', { hasText: 'member_added' }).waitFor();
await looksRight('audit');
