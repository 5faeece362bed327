// An app with stock PouchDB and pouchdb-authentication, which knows nothing of its server's move.
import assert from 'node:assert/strict';
import { input, receive, send } from '../harness/pouch.mjs';
import { finish, newWindow } from '../browser/browser.mjs';

const page = await newWindow({ origins: [input.url, input.app, input.otherSite, input.stranger] });

async function open(origin) {
  await page.goto(`${origin}/blank`);
  await page.addScriptTag({ url: '/pouchdb/dist/pouchdb.min.js' });
  await page.addScriptTag({ url: '/pouchdb-authentication/dist/pouchdb.authentication.min.js' });
  await page.evaluate(({ url, database }) => {
    globalThis.local = new globalThis.PouchDB('notes');
    globalThis.remote = new globalThis.PouchDB(url + database, { skip_setup: true });
  }, input);
}

/* global local, remote */
const loggedIn = () => page.evaluate(async () => (await remote.getSession()).userCtx.name);
const logIn = (password) => page.evaluate((given) => remote.logIn('ann', given).then(({ name }) => name, (error) => error.name), password);
const showsImage = () =>
  page.evaluate(({ url, database }) => {
    const image = Object.assign(new Image(), { src: `${url}${database}/mine/dot.gif?${Math.random()}` });
    return image.decode().then(() => true, () => false);
  }, input);

await open(input.app);
assert.equal(await logIn('ANN'), 'ann');
await page.evaluate(async () => {
  const dot = { content_type: 'image/gif', data: 'R0lGODlhAQABAIAAAAAAAP///yH5BAEAAAAALAAAAAABAAEAAAIBRAA7' };
  await local.put({ _id: 'mine', text: 'synced', _attachments: { 'dot.gif': dot } });
  await local.sync(remote);
  await local.put({ ...(await local.get('mine')), text: 'edited offline' });
});
await send('edited offline');
await receive();

await open(input.app);
assert.equal(await loggedIn(), null, "the old server's cookie counts as no login");
assert.equal(await logIn('wrong'), 'unauthorized');
assert.equal(await logIn('ANN'), 'ann');
assert.equal(await loggedIn(), 'ann');
assert.deepEqual(await page.evaluate(() => local.sync(remote).then(({ push, pull }) => [push.docs_written, pull.docs_written])), [1, 0]);
assert.ok(await showsImage());

// This page differs only in its port, so the browser does send it the cookie. The test then looks for what it wrote.
await open(input.stranger);
const refusals = [];
page.on('response', (response) => response.url().startsWith(input.url) && refusals.push(response.status()));
assert.ok(!(await showsImage()));
await page.evaluate(async ({ url, database }) => {
  const json = { credentials: 'include', headers: { 'Content-Type': 'application/json' } };
  await fetch(`${url}${database}/mine`, json);
  await fetch(`${url}${database}/mine`, { ...json, referrerPolicy: 'no-referrer' });
  await fetch(`${url}${database}/planted`, { ...json, method: 'PUT', body: '{}' });
  await fetch(`${url}/_session`, { ...json, method: 'DELETE' });
  await fetch(`${url}/_session`, { credentials: 'include', method: 'POST', body: new URLSearchParams({ name: 'user3', password: 'USER3' }) });
  await fetch(`${url}${database}/_bulk_docs`, { credentials: 'include', mode: 'no-cors', method: 'POST', body: '{"docs":[{}]}' });
}, input);
await open(input.app);
assert.deepEqual([...new Set(refusals)], [403]);
assert.ok(refusals.length >= 5);
assert.equal(await loggedIn(), 'ann');
await page.evaluate(() => remote.logOut());
assert.equal(await loggedIn(), null);

await open(input.otherSite);
assert.equal(await logIn('ANN'), 'ann');
await page.evaluate(() => remote.put({ _id: 'from another site' }));
await page.evaluate(() => remote.logOut());
assert.equal(await loggedIn(), null);

await finish();
