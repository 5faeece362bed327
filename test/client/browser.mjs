// The client in Chromium, with IndexedDB, on a page of another origin.
import assert from 'node:assert/strict';
import { finish, newWindow } from '../browser/browser.mjs';
import { devToken, input, until } from '../harness/pouch.mjs';
import { allDone, attachment, numbered, rest, scenario, server, teamOf } from './steps.mjs';

const newDevice = () => newWindow({ origins: [input.url, input.page] });

/** Loads the page, and leaves it `gate`, `jobs`, `openJobs(tenant)`, `shown` and `events`. */
async function signIn(page, user, { tenant = `${user}_personal`, ttl } = {}) {
  await page.goto(input.page);
  await page.evaluate(async ({ url, user, tenant, ttl }) => {
    const { connect } = await import(`${url}/__client/couchgate.js`);
    const app = Object.assign(globalThis, { sub: user, tokens: 0, events: [], token: undefined });
    app.gate = connect({
      url,
      PouchDB: app.PouchDB,
      user,
      async getToken({ refresh }) {
        if (refresh || !app.token) {
          app.token = (await (await fetch(`${url}/__dev/token`, { method: 'POST', body: JSON.stringify({ sub: app.sub, ttl }) })).json()).token;
          app.tokens++;
        }
        return app.token;
      },
    });
    app.gate.on('closed', (event) => app.events.push(event));
    app.openJobs = (id) => app.gate.database('jobs', { tenant: id });
    app.jobs = app.openJobs(tenant);
    // What a page would draw from: the local change feed, and no polling.
    app.shown = new Set();
    // Not 'now': PouchDB looks that up once the database is open, which can be after another tab has written to it.
    const { update_seq } = await app.jobs.local.info();
    app.jobs.local.changes({ live: true, since: update_seq }).on('change', ({ id }) => app.shown.add(id));
  }, { url: input.url, user, tenant, ttl });
  return page;
}

/* global gate, jobs, openJobs, shown, events, tokens, all */
const eventually = (page, what, condition, argument) => until(what, () => page.evaluate(condition, argument));
const state = (page, name) => eventually(page, `the state is ${name}`, (name) => jobs.status.state === name, name);
const shows = (page, id) => eventually(page, `${id} is shown`, (id) => shown.has(id), id);
const put = (page, _id) => page.evaluate((_id) => jobs.local.put({ _id }), _id);
const synced = (page) => page.evaluate(() => jobs.synced());
const ids = (page) => page.evaluate(async () => (await jobs.local.allDocs()).rows.map((row) => row.id));
const stored = (page) => page.evaluate(async () => (await indexedDB.databases()).map(({ name }) => name));

function requestsOf(page) {
  const requests = [];
  page.on('request', (request) => request.url().startsWith(input.url) && requests.push(request));
  return (pattern) => requests.filter((request) => pattern.test(request.url()));
}

const page = await newDevice();

await scenario('tokens expire', async () => {
  const user = await rest('brief');
  await signIn(page, 'brief', { ttl: 4 });
  for (let round = 1; round <= 2; round++) {
    await eventually(page, 'the token is renewed', (round) => tokens > round, round);
    await user('PUT', `/jobs/down${round}`, {});
    await shows(page, `down${round}`);
    await put(page, `up${round}`);
    await until('the edit is pushed', () => user('GET', `/jobs/up${round}`));
  }
});

await scenario('the server restarts, and the page loads while it is away', async () => {
  const user = await rest('restart');
  await signIn(page, 'restart');
  await put(page, 'before');
  await synced(page);
  await page.evaluate(() => Promise.all([gate.teams.synced(), gate.profile.synced()]));
  const script = await (await fetch(`${input.url}/__client/couchgate.js`)).text();
  await server('stop');
  await state(page, 'offline');

  // An app has the package in its own bundle.
  await page.route('**/couchgate.js', (route) => route.fulfill({ body: script, contentType: 'text/javascript', headers: { 'Access-Control-Allow-Origin': '*' } }));
  await signIn(page, 'restart');
  await page.unroute('**/couchgate.js');
  assert.deepEqual(await ids(page), ['before']);
  assert.deepEqual(await page.evaluate(async () => [(await gate.profile.get())._id, (await gate.teams.list()).length]), ['user_restart', 1]);
  await put(page, 'meanwhile');
  await state(page, 'offline');
  await server('start');
  await until('the edit is pushed', () => user('GET', '/jobs/meanwhile'));
  await user('PUT', '/jobs/after', {});
  await shows(page, 'after');
});

await scenario('the page reloads in the middle of the first sync', async () => {
  await (await rest('reload'))('POST', '/jobs/_bulk_docs', { docs: numbered(1100) });
  // The batches from the third on never arrive.
  let batches = 0;
  await page.route('**/jobs/_bulk_get*', (route) => (!route.request().postDataJSON().docs.length || ++batches <= 2) && route.continue());
  await signIn(page, 'reload');
  await eventually(page, 'two batches are in', () => jobs.status.progress?.done === 500);
  assert.equal(await page.evaluate(() => jobs.status.progress.total), 1100);
  await page.goto('about:blank');
  await page.unrouteAll({ behavior: 'ignoreErrors' });

  const sent = requestsOf(page);
  await signIn(page, 'reload');
  await synced(page);
  assert.equal((await ids(page)).length, 1100);
  assert.equal(sent(/jobs\/_bulk_get/).flatMap((request) => request.postDataJSON().docs).length, 600);
  assert.deepEqual(sent(/jobs\/_(revs_diff|bulk_docs)/), []);
});

await scenario('twenty teams stay live on one connection', async () => {
  const user = await rest('busy');
  const teams = [];
  for (let i = 0; i < 20; i++) teams.push((await user('POST', '/__tenants', { name: `Team ${i}` }))._id);
  await signIn(page, 'busy');
  const waiting = new Set();
  page.on('request', (request) => /_changes$|feed=/.test(request.url()) && waiting.add(request));
  for (const end of ['requestfinished', 'requestfailed']) page.on(end, (request) => waiting.delete(request));
  await page.evaluate((teams) => Promise.all((globalThis.all = teams.map(openJobs)).map((db) => db.synced())), teams);

  for (const team of teams) await user('PUT', `/t/${team}/jobs/${team}`, {});
  await eventually(page, 'each team has its own document', async (teams) => {
    return (await Promise.all(all.map((db) => db.local.allDocs()))).every(({ rows }, i) => rows.length === 1 && rows[0].id === teams[i]);
  }, teams);
  await page.evaluate(() => all[19].local.put({ _id: 'up' }));
  await until('the edit is pushed', () => user('GET', `/t/${teams[19]}/jobs/up`));
  await until('one request waits, for all', () => waiting.size === 1 && [...waiting][0].postDataJSON().databases.length === 23);
});

await scenario('attachments show in an <img>', async () => {
  const user = await rest('pictures');
  const svg = attachment('<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7"/>', 'image/svg+xml');
  const gif = { content_type: 'image/gif', data: 'R0lGODlhAQABAIAAAAAAAP///yH5BAEAAAAALAAAAAABAAEAAAIBRAA7' };
  await user('PUT', '/jobs/here', { _attachments: { svg, gif, html: attachment('<script>', 'text/html') } });
  await signIn(page, 'pictures');
  await synced(page);
  await page.evaluate(() => gate.pause());
  await user('PUT', '/jobs/there', { _attachments: { gif } });
  const load = (id, name) => page.evaluate(async ([id, name]) => {
    const { url } = await jobs.attachmentUrl(id, name);
    const image = Object.assign(new Image(), { src: url });
    return [url.split(':')[0], await image.decode().then(() => image.naturalWidth, async () => (await (await fetch(url)).blob()).type)];
  }, [id, name]);
  assert.deepEqual(await load('here', 'gif'), ['blob', 1]);
  assert.deepEqual(await load('here', 'svg'), ['data', 7]);
  assert.deepEqual(await load('here', 'html'), ['blob', 'application/octet-stream']);
  assert.deepEqual(await load('there', 'gif'), ['http', 1]);
});

const [second, third] = [await page.context().newPage(), await page.context().newPage()];

await scenario('of three tabs one syncs, and another takes over when it is closed', async () => {
  const user = await rest('tabs');
  const first = await page.context().newPage();
  const tabs = [first, second, third];
  const sent = tabs.map(requestsOf);
  for (const tab of tabs) await synced(await signIn(tab, 'tabs'));
  await user('PUT', '/jobs/down', {});
  await put(third, 'up');
  for (const tab of tabs) await Promise.all([shows(tab, 'down'), shows(tab, 'up')]);
  await until('the edit is pushed', () => user('GET', '/jobs/up'));
  // A database that only a follower has open.
  const { _id: team } = await user('POST', '/__tenants', { name: 'Other' });
  await user('PUT', `/t/${team}/jobs/other`, {});
  assert.equal(await third.evaluate(async (team) => {
    const db = openJobs(team);
    await db.synced();
    return (await db.local.info()).doc_count;
  }, team), 1);
  assert.deepEqual(sent.map((matching) => matching(/\/jobs\/|__changes/).length > 0), [true, false, false]);

  await first.close();
  await user('PUT', '/jobs/later', {});
  await put(third, 'again');
  for (const tab of [second, third]) await Promise.all([shows(tab, 'later'), shows(tab, 'again'), synced(tab)]);
  await user('GET', '/jobs/again');
  assert.equal(sent.slice(1).filter((matching) => matching(/\/jobs\//).length).length, 1);
});

await scenario('a member is removed, with unsynced edits', async () => {
  const owner = await rest('owner');
  const tenant = await teamOf(owner, await rest('removed'));
  await owner('PUT', `/t/${tenant}/jobs/theirs`, {});
  for (const tab of [second, third]) await synced(await signIn(tab, 'removed', { tenant }));
  await third.evaluate(() => gate.teams.synced());
  await page.context().setOffline(true);
  await state(third, 'offline');
  await put(third, 'unsynced');
  await owner('DELETE', `/__tenants/${tenant}/members/removed`);
  // The listener is in the tab that does not sync, and takes its time.
  await third.evaluate(() => void jobs.on('lost', ({ docs }) => new Promise((resolve) => events.push({ docs, resolve }))));
  await page.context().setOffline(false);

  assert.deepEqual(await eventually(third, 'lost is emitted', () => events[0]?.docs.map((doc) => doc._id)), ['unsynced']);
  assert.deepEqual(await ids(third), ['theirs', 'unsynced']);
  await third.evaluate(() => events[0].resolve());
  for (const tab of [second, third]) await state(tab, 'lost');
  assert.deepEqual((await stored(third)).filter((name) => name.includes(tenant)), []);
  await owner('GET', `/t/${tenant}/jobs/unsynced`, undefined, 404);
});

await scenario('two accounts share a device', async () => {
  const [ann, bob] = [await rest('ann'), await rest('bob')];
  const tenant = await teamOf(ann, bob);
  await ann('PUT', '/jobs/anns', {});
  await signIn(second, 'ann', { tenant });
  await second.evaluate(() => Promise.all([jobs, openJobs('ann_personal'), gate.profile].map((db) => db.synced())));

  // Bob signs in at the provider, and Ann's tab now gets his tokens.
  await second.evaluate(() => Object.assign(globalThis, { sub: 'bob', token: undefined }) && null);
  await put(second, 'by-ann');
  await eventually(second, "Bob's token is turned down", () => jobs.status.error?.name === 'wrong_user');
  await synced(await signIn(third, 'bob', { tenant }));
  assert.deepEqual(await ids(third), []);
  assert.deepEqual(await third.evaluate(async () => (await gate.teams.synced(), await gate.teams.list()).map(({ name }) => name).sort()), ['My Workspace', 'Team']);

  // Ann signs out in another tab, and wipes the device.
  await signIn(page, 'ann', { tenant });
  assert.deepEqual(await page.evaluate(async () => (await gate.unsynced()).flatMap(({ docs }) => docs.map((doc) => doc._id))), ['by-ann']);
  const count = async (user) => (await stored(third)).filter((name) => name.includes(`.${user}.`)).length;
  assert.deepEqual([await count('ann'), await count('bob')], [4, 3]);
  await page.evaluate(() => gate.close({ wipe: true }));
  assert.deepEqual(await eventually(second, "Ann's other tab closes", () => events[0]), { wiped: true });
  assert.deepEqual([await count('ann'), await count('bob')], [0, 3]);
  await put(third, 'by-bob');
  await synced(third);
  assert.deepEqual((await bob('GET', `/t/${tenant}/jobs/_all_docs`)).rows.map((row) => row.id), ['by-bob']);
});

await scenario("a gate in a Worker and one in a tab see each other's writes", async () => {
  const user = await rest('worker');
  const token = await devToken(input.url, { sub: 'worker' });
  const host = await page.context().newPage();
  await host.goto(input.page);
  await host.evaluate(({ url, page, token }) => new Promise((resolve, reject) => {
    const script = `importScripts('${page}/pouchdb.min.js');
      import('${url}/__client/couchgate.js').then(async ({ connect }) => {
        const gate = connect({ url: '${url}', PouchDB, user: 'worker', getToken: () => '${token}' });
        await gate.database('jobs', { tenant: 'worker_personal' }).synced();
        postMessage('leading');
      });`;
    globalThis.worker = Object.assign(new Worker(URL.createObjectURL(new Blob([script], { type: 'text/javascript' }))), { onmessage: () => resolve(), onerror: reject });
  }), { ...input, token });
  await synced(await signIn(page, 'worker'));
  await put(page, 'up');
  await until('the edit is pushed', () => user('GET', '/jobs/up'));
  await user('PUT', '/jobs/down', {});
  await shows(page, 'down');
  await host.close();
});

await scenario('the indexeddb adapter is not synced, and its data can be carried over', async () => {
  await page.goto(input.page);
  await page.addScriptTag({ url: 'pouchdb.indexeddb.min.js' });
  const token = await devToken(input.url, { sub: 'adapter' });
  const result = await page.evaluate(async ({ url, token }) => {
    const { connect } = await import(`${url}/__client/couchgate.js`);
    const { PouchDB } = globalThis;
    const open = (options) => connect({ url, user: 'adapter', getToken: () => token, ...options }).database('jobs', { tenant: 'adapter_personal' });
    const [before, after] = [open({ PouchDB: PouchDB.defaults({ adapter: 'indexeddb' }) }), open({ PouchDB, prefix: 'moved' })];
    await before.local.put({ _id: 'a' });
    const error = await before.synced().catch(({ name }) => name);
    await before.local.replicate.to(after.local);
    await after.synced();
    return [error, before.status.state];
  }, { url: input.url, token });
  assert.deepEqual(result, ['unsupported_adapter', 'blocked']);
  await (await rest('adapter'))('GET', '/jobs/a');
});

await scenario('storage is asked to last, and the gate closes if it is cleared', async () => {
  const user = await rest('cleared');
  const tab = await newDevice();
  await tab.addInitScript(() => (navigator.storage.persist = async () => (globalThis.askedToPersist = true)));
  await synced(await signIn(tab, 'cleared'));
  await tab.evaluate(() => Promise.all([gate.teams.synced(), gate.profile.synced()]));
  assert.equal(await tab.evaluate(() => globalThis.askedToPersist), true);
  await (await tab.context().newCDPSession(tab)).send('Storage.clearDataForOrigin', { origin: input.page, storageTypes: 'indexeddb' });
  await user('PUT', '/jobs/a', {});
  assert.deepEqual(await eventually(tab, 'the gate closes', () => events[0]), { wiped: true });
  assert.deepEqual(await tab.evaluate(async (url) => {
    const { connect } = await import(`${url}/__client/couchgate.js`);
    const db = connect({ url, PouchDB: globalThis.PouchDB, user: 'cleared', getToken: () => globalThis.token }).database('jobs', { tenant: 'cleared_personal' });
    await db.synced();
    return (await db.local.get('a'))._id;
  }, input.url), 'a');
});

await allDone();
await finish();
