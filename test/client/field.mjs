// The client where edits merge: deletions, refusals, history, subsets and files on demand.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { createRxDatabase } from 'rxdb';
import { replicateCouchDB } from 'rxdb/plugins/replication-couchdb';
import { getRxStorageMemory } from 'rxdb/plugins/storage-memory';
import { devToken, done, input, local, remote, until } from '../harness/pouch.mjs';
import { device, failure, heard, ids, network } from './device.mjs';
import { allDone, attachment, numbered, rest, scenario, teamOf } from './steps.mjs';

const owner = await rest('owner');

/** Runs a case with a member of a new team, whose device has synced these documents. */
const withDevice = (name, docs, scope, work, database = 'jobs') => scenario(name, async () => {
  const [user, prefix] = [`mate${randomUUID()}`, randomUUID()];
  const mate = await rest(user);
  const tenant = await teamOf(owner, mate);
  const path = `/t/${tenant}/${database}`;
  await owner('POST', `${path}/_bulk_docs`, { docs: Object.entries(docs).map(([_id, doc]) => ({ _id, ...doc })) });
  const app = {
    user, mate, tenant, path, refused: [],
    start() {
      app.gate = device(user, { prefix });
      app.db = app.gate.database(database, { tenant, ...scope });
      app.db.on('refused', (refusal) => app.refused.push(refusal));
      return app.db.synced();
    },
    restart: () => app.gate.close().then(app.start),
    async offline(action) {
      app.gate.pause();
      await action();
      app.gate.resume();
      await app.db.synced();
    },
    get: (id) => app.db.local.get(id, { conflicts: true }),
    edit: async (id, fields) => app.db.local.put({ ...(await app.db.local.get(id)), ...fields }),
    onServer: (id) => owner('GET', `${path}/${id}?conflicts=true`),
    editOnServer: async (id, fields) => owner('PUT', `${path}/${id}`, { ...(await app.onServer(id)), ...fields }),
    holds: (want) => until(`the device holds ${want}`, async () => String(await ids(app.db.local)) === String(want)),
    makeAdmin: () => owner('PUT', `/__tenants/${tenant}/members/${user}`, { role: 'admin' }),
  };
  network.seen = [];
  await app.start();
  await work(app);
  await app.gate.close();
});

const downloaded = () => network.sent(/jobs\/.*_bulk_get/).flatMap(({ body }) => JSON.parse(body).docs.map(({ id }) => id)).sort();
const told = (app) => app.refused.map(({ id, reason }) => [id, reason]);
const PRICE = 'only the office may change the price';

await withDevice('what was pulled is no unsynced edit, although the push is stuck before it', { a: { text: 'Old' } }, {}, async (app) => {
  network.intercept = ({ path, signal }) => (signal && path.endsWith('/_revs_diff') ? failure(503, 'unavailable') : undefined);
  await app.db.local.put({ _id: 'mine' });
  await owner('PUT', `${app.path}/theirs`, {});
  await app.holds(['a', 'mine', 'theirs']);
  assert.deepEqual((await app.gate.unsynced()).flatMap(({ docs }) => docs.map((doc) => doc._id)), ['mine']);
  network.intercept = undefined;
}, 'notes');

/** Drops the reply to the next push. */
function loseReply(then) {
  network.intercept = async ({ path, send }) => {
    if (!path.endsWith('/_bulk_docs')) return;
    await (await send()).arrayBuffer();
    network.intercept = then;
    throw new Error('dropped');
  };
}

await withDevice('resolving a passing conflict never deletes the document', { a: {}, b: {}, c: {}, d: {} }, {}, async (app) => {
  // The device's branch wins in a and c, and the server's in b and d. In c and d both say the same.
  const all = ['a', 'b', 'c', 'd'];
  network.intercept = ({ path }) => (path.endsWith('/_revs_diff') ? Promise.reject(new Error('held up')) : undefined);
  app.gate.pause();
  for (const [i, id] of all.entries()) {
    for (const step of i % 2 ? [1] : [1, 2, 1]) await app.edit(id, { mine: step });
    for (const step of i % 2 ? [2, 1] : [1]) await app.editOnServer(id, i < 2 ? { theirs: step } : { mine: step });
  }
  app.gate.resume();
  await until('the conflicts show', async () => (await app.db.conflicts()).length === 4);
  await app.offline(async () => {
    for (const id of all) await app.db.resolve(id, ([winner, loser]) => ({ ...winner, ...loser, _rev: winner._rev }));
    network.intercept = undefined;
  });
  for (const [i, id] of all.entries()) {
    for (const { mine, theirs, _conflicts } of [await app.onServer(id), await app.get(id)]) assert.deepEqual([id, mine, theirs, _conflicts], [id, 1, i < 2 ? 1 : undefined, undefined]);
  }
  assert.deepEqual([told(app), await app.gate.unsynced()], [[], []]);
});

await withDevice('a deletion counts although the pull brings a live revision first', { changed: {} }, {}, async (app) => {
  const remove = async (id) => app.db.local.remove(await app.db.local.get(id));
  // The server's stamp makes a new revision, which the device has not pulled yet.
  network.intercept = async ({ path, send }) => {
    if (!path.endsWith('/_bulk_docs')) return;
    network.intercept = undefined;
    const reply = await send();
    await remove('stamped');
    app.gate.pause();
    return reply;
  };
  await app.db.local.put({ _id: 'stamped' });
  await until('it is deleted on the device', () => app.db.status.state === 'paused');
  await app.offline(async () => {
    await remove('changed');
    await app.editOnServer('changed', { title: 'New' });
  });
  await owner('GET', `${app.path}/stamped`, undefined, 404);
  assert.deepEqual([await ids(app.db.local), (await app.get('changed')).title], [['changed'], 'New']);
  assert.deepEqual(told(app), [['changed', 'this document has changed since you last had it, so it was not deleted']]);
});

await withDevice('a push that waits is no refusal, until it is refused', {}, {}, async (app) => {
  await app.db.local.bulkDocs([{ _id: 'a', parent: 'free' }, { _id: 'b', parent: 'locked', text: 'Mine' }]);
  await app.db.synced();
  await app.restart();
  assert.deepEqual([told(app), (await app.gate.unsynced())[0].docs.map((doc) => doc._id)], [[], ['a', 'b']]);
  await owner('POST', `${app.path}/_bulk_docs`, { docs: [{ _id: 'free', title: 'Free' }, { _id: 'locked', title: 'Locked' }] });
  await app.holds(['a', 'free', 'locked']);
  await app.db.synced();
  assert.deepEqual([app.refused.map(({ id, doc }) => [id, doc.text]), await app.gate.unsynced()], [[['b', 'Mine']], []]);
  assert.equal((await app.onServer('a')).createdBy, `user_${app.user}`);
});

await withDevice('a refusal can be dismissed or tried again, and a bare notice is told', { a: {}, b: {} }, {}, async (app) => {
  loseReply(async ({ path, send }) => {
    if (!path.endsWith('/_refused')) return;
    network.intercept = undefined;
    return Response.json({ rows: (await (await send()).json()).rows.map((row) => ({ ...row, doc: null })) });
  });
  await app.offline(() => Promise.all([app.edit('a', { price: 1 }), app.edit('b', { price: 2 })]));
  assert.deepEqual(app.refused.map(({ reason, doc }) => [reason, doc._id, doc.price]).sort(), [[PRICE, 'a', 1], [PRICE, 'b', 2]]);
  const [a, b] = (await app.db.refusals()).sort((x, y) => x.doc.price - y.doc.price);
  await assert.rejects(app.db.retry(a), { status: 403, message: PRICE });
  await app.db.dismiss(b);
  await app.makeAdmin();
  await app.db.retry(a);
  assert.deepEqual([(await app.get('a')).price, (await app.get('b')).price, await app.db.refusals()], [1, undefined, []]);
});

await withDevice('the history lists versions, and restores one', { 'a/b': { title: 'First' } }, {}, async (app) => {
  for (const title of ['Second', 'Third']) await app.offline(() => app.edit('a/b', { title }));
  const versions = await app.db.history('a/b');
  assert.deepEqual(versions.map(({ doc, by }) => [doc.title, by]), [['Third', `user_${app.user}`], ['Second', `user_${app.user}`], ['First', 'user_owner']]);
  assert.deepEqual(await app.db.history('a/b', { before: versions[0].rev, limit: 1 }), [versions[1]]);
  await app.db.restore('a/b', versions[2].rev);
  assert.equal((await app.get('a/b')).title, 'First');

  await app.db.restore('a/b', versions[1].rev);
  const { rev } = await app.editOnServer('a%2Fb', { title: 'Meanwhile' });
  const movedOn = { status: 409, message: /changed since its history was listed/ };
  await assert.rejects(app.db.restore('a/b', versions[2].rev), movedOn);
  await app.db.history('a/b');
  await assert.rejects(app.db.restore('a/b', versions[2].rev, versions[0].rev), movedOn);
  await assert.rejects(app.db.restore('a/b', versions[2].rev, 'latest'), { status: 400 });
  await owner('DELETE', `${app.path}/a%2Fb?rev=${rev}`);
  await assert.rejects(app.db.restore('a/b', versions[2].rev), movedOn);
  await app.db.history('a/b');
  await app.db.restore('a/b', rev);
  assert.equal((await app.get('a/b')).title, 'Meanwhile');
});

/** Offline, one device ticks and unticks, and another ticks. `known` is what the devices had before. */
const tickTwice = (database, known, check) => scenario(`the same edit on two devices that have ${known}, in ${database}`, async () => {
  const user = `mate${randomUUID()}`;
  const tenant = await teamOf(owner, await rest(user));
  const url = `/t/${tenant}/${database}/a`;
  if (known !== 'never synced') await owner('PUT', url, { done: false });
  const devices = [];
  for (const [name, ticks] of [['owner', [true, false]], [user, [true]]]) {
    const prefix = randomUUID();
    const start = () => {
      const gate = device(name, { prefix });
      gate.pause();
      return { gate, db: gate.database(database, { tenant }) };
    };
    let { gate, db } = start();
    if (known === 'never synced') {
      await db.local.put({ _id: 'a', done: false });
    } else {
      gate.resume();
      await db.synced();
      if (known === 'synced with an older package') await db.local.remove(await db.local.get('_local/couchgate-rules'));
    }
    let doc = await db.local.get('a');
    await gate.close();
    // The first write comes before the package has read anything.
    ({ gate, db } = start());
    for (const done of ticks) doc = { ...doc, _rev: (await db.local.put({ ...doc, done })).rev };
    devices.push({ gate, db, refused: heard(db, 'refused') });
  }
  for (const { gate, db } of [...devices, ...devices]) {
    gate.resume();
    await db.synced();
  }
  const { done, _conflicts } = await owner('GET', `${url}?conflicts=true`);
  for (const { gate, db } of devices) {
    assert.deepEqual([(await db.local.get('a')).done, _conflicts, await db.conflicts(), await gate.unsynced()], [done, undefined, [], []]);
    await gate.close();
  }
  assert.deepEqual({ done, refused: devices.flatMap(({ refused }) => refused.map(({ doc }) => doc.done)) }, check);
});
for (const known of ['synced', 'synced with an older package', 'never synced']) {
  // The second creation of an id is refused.
  await tickTwice('jobs', known, known === 'never synced' ? { done: false, refused: [true] } : { done: true, refused: [] });
  await tickTwice('notes', known, { done: false, refused: [] });
}

const jobs = { a: { status: 'open', project: 'p' }, b: { status: 'open', project: 'q' }, c: { status: 'closed', project: 'p' }, d: { status: 'closed', project: 'q' } };
const open = { subsets: { open: {} } };

await withDevice('a choice moves only the difference, frees space, and outlasts a restart', jobs, open, async (app) => {
  assert.deepEqual([await ids(app.db.local), downloaded()], [['a', 'b'], ['a', 'b']]);
  network.seen = [];
  await app.db.select({ open: {}, projects: { ids: ['p'] } });
  await app.restart();
  assert.deepEqual([await ids(app.db.local), downloaded()], [['a', 'b', 'c'], ['c']]);

  const { _rev } = await app.get('b');
  await app.editOnServer('b', { status: 'closed' });
  await app.holds(['a', 'c']);
  await app.db.synced();
  await assert.rejects(app.db.local.get('b', { rev: _rev }), { status: 404 });

  await assert.rejects(app.db.select({ unknown: {} }), { status: 400, message: /unknown/ });
  await assert.rejects(app.db.select(['open']), TypeError);
  await app.db.synced();
  assert.deepEqual(await ids(app.db.local), ['a', 'c']);
  await app.db.select(null);
  assert.deepEqual(await ids(app.db.local), ['a', 'b', 'c', 'd']);
  await app.db.select({ projects: { ids: ['q'] } });
  assert.deepEqual([await ids(app.db.local), told(app), (await owner('GET', app.path)).doc_count], [['b', 'd'], [], 4]);
});

await withDevice('leaving a subset drops no edit, and touches no other device', jobs, open, async (app) => {
  const other = device(app.user);
  const second = other.database('jobs', { tenant: app.tenant, subsets: { projects: { ids: ['p'] } } });
  let selected;
  await app.offline(async () => {
    await app.edit('a', { note: 'Mine' });
    await app.edit('b', { project: 'r' });
    await app.db.local.put({ _id: 'e', project: 'p' });
    selected = app.db.select({ projects: { ids: ['q'] } });
  });
  await selected;
  await second.synced();
  assert.deepEqual([await ids(app.db.local), await ids(second.local), told(app)], [['d'], ['a', 'c', 'e'], []]);
  assert.deepEqual([(await second.local.get('a')).note, (await app.onServer('b')).project], ['Mine', 'r']);
  await other.close();
});

await withDevice('a closing that has lost its live leaf deletes nothing', { a: { project: 'p' }, b: { project: 'p' }, c: { project: 'q' } }, { subsets: { projects: { ids: ['p', 'q'] } } }, async (app) => {
  // Both sides say the same, so resolving only closes a branch: the server's in a and c, and the device's in b.
  const all = ['a', 'b', 'c'];
  network.intercept = ({ path }) => (path.endsWith('/_revs_diff') ? Promise.reject(new Error('held up')) : undefined);
  app.gate.pause();
  for (const id of all) {
    for (const step of id === 'b' ? [1] : [2, 3, 1]) await app.edit(id, { step });
    for (const step of id === 'b' ? [2, 1] : [1]) await app.editOnServer(id, { step });
  }
  app.gate.resume();
  await until('the conflicts show', async () => (await app.db.conflicts()).length === 3);
  app.gate.pause();
  for (const id of all) await app.db.resolve(id, ([winner]) => winner);
  network.intercept = ({ path, body }) => (path.endsWith('/_bulk_docs') && body.includes('_deleted') ? Promise.reject(new Error('held up')) : undefined);
  app.gate.resume();
  await until('the closings are held up', () => network.sent(/_bulk_docs/).some(({ body }) => body.includes('_deleted')));
  const selected = app.db.select({ projects: { ids: ['q'] } });
  await until('two have left', async () => (await ids(app.db.local)).every((id) => id === 'c'));
  network.intercept = undefined;
  await app.db.synced();
  await selected;
  assert.deepEqual([(await owner('GET', app.path)).doc_count, await ids(app.db.local), told(app), await app.gate.unsynced()], [3, ['c'], [], []]);
  await app.db.select({ projects: { ids: ['p', 'q'] } });
  for (const id of all) for (const { step, _conflicts } of [await app.onServer(id), await app.get(id)]) assert.deepEqual([id, step, _conflicts], [id, 1, undefined]);
});

await withDevice('freeing space does not disturb a reader of the local changes', {}, open, async ({ gate, db: { local } }) => {
  gate.pause();
  // The reader learns the winner at the first of these changes, and asks for its content at the last.
  for (const docs of [[{ _id: 'a', _rev: '1-b' }], numbered(300).map((doc) => ({ ...doc, _rev: '1-a' })), [{ _id: 'a', _rev: '1-a', _deleted: true }]]) {
    await local.bulkDocs(docs, { new_edits: false });
  }
  const reader = local.changes({ filter: (doc) => doc._id === 'a' || doc.n === 0 });
  await new Promise((resolve) => reader.once('change', resolve));
  await local.remove('a', '1-b');
  await local.compactDocument('a', 0);
  const { results, last_seq } = await reader;
  const later = await local.changes({ since: last_seq });
  assert.deepEqual([...results, ...later.results].map(({ id, deleted }) => [id, deleted]), [['doc0', undefined], ['a', true]]);
});

await withDevice('a subset that has ended is defined again, and nothing is lost or fetched twice', { ...jobs, e: { status: 'open' }, f: { status: 'open' } }, open, async (app) => {
  const end = () => app.mate('DELETE', network.sent(/PUT .*_select/)[0].path);
  await app.editOnServer('f', { status: 'closed' });
  await app.holds(['a', 'b', 'e']);
  await app.offline(async () => {
    await end();
    network.seen = [];
    await app.edit('a', { note: 'Mine' });
    await app.editOnServer('b', { status: 'closed' });
    await app.editOnServer('f', { status: 'open' });
  });
  assert.deepEqual([await ids(app.db.local), (await app.onServer('a')).note, told(app)], [['a', 'e', 'f'], 'Mine', []]);
  assert.ok(!downloaded().includes('e'));

  const states = heard(app.db, 'status');
  await end();
  await app.editOnServer('c', { status: 'open' });
  await app.holds(['a', 'c', 'e', 'f']);
  assert.deepEqual([states.filter(({ state }) => state === 'blocked'), (await owner('GET', app.path)).doc_count], [[], 6]);
});

await withDevice("stock PouchDB and RxDB sync with a subset's URL", jobs, open, async (app) => {
  await app.mate('PUT', `${app.path}/_subset/stock/_select`, { open: {} });
  const url = `${input.url}${app.path}/_subset/stock`;
  const [pouch, there] = [local(), remote(url, await devToken(input.url, { sub: app.user }))];
  const rx = await createRxDatabase({ name: 'rx', storage: getRxStorageMemory(), multiInstance: false });
  const schema = { version: 0, primaryKey: 'id', type: 'object', properties: { id: { type: 'string', maxLength: 99 }, status: { type: 'string' } }, required: ['id'] };
  const { collection } = await rx.addCollections({ collection: { schema } });
  replicateCouchDB({ replicationIdentifier: 'jobs', collection, url: `${url}/`, fetch: app.gate.fetch, live: true, pull: {}, push: {} });
  const bothHold = (want) => until(`both hold ${want}`, async () => {
    await pouch.sync(there);
    return [await ids(pouch), (await collection.find().exec()).map(({ id }) => id)].every((held) => String(held) === String(want));
  });

  await bothHold(['a', 'b']);
  await pouch.put({ ...(await pouch.get('a')), status: 'closed' });
  await (await collection.findOne('b').exec()).incrementalPatch({ status: 'closed' });
  await app.editOnServer('c', { status: 'open' });
  await bothHold(['c']);
  assert.deepEqual([(await app.onServer('a')).status, (await app.onServer('b')).status], ['closed', 'closed']);
  await rx.close();
});

const photo = (text) => attachment(text, 'image/png');
const withFiles = { a: { status: 'open', _attachments: { one: photo('1111'), two: photo('2222'), text: attachment('3333') } } };
const filesOnServer = async (app) => {
  const { _attachments } = (await owner('POST', `${app.path}/_all_docs?include_docs=true&attachments=true`, { keys: ['a'] })).rows[0].doc;
  return Object.fromEntries(Object.entries(_attachments).map(([name, { data }]) => [name, atob(data)]));
};
const shown = async (app, name) => (await fetch((await app.db.attachmentUrl('a', name)).url)).text();

await withDevice('an edit keeps the files that the device did not fetch', withFiles, { attachments: 'lazy' }, async (app) => {
  const { _attachments, lazyAttachments } = await app.get('a');
  assert.deepEqual([_attachments, Object.keys(lazyAttachments).sort(), network.sent(/attachments=true|\/a\//)], [undefined, ['one', 'text', 'two'], []]);
  await app.offline(() => app.edit('a', { note: 'Plain' }));
  assert.deepEqual([await filesOnServer(app), (await app.onServer('a')).lazyAttachments], [{ one: '1111', two: '2222', text: '3333' }, undefined]);

  await app.offline(async () => {
    const { two, ...others } = lazyAttachments;
    await app.edit('a', { lazyAttachments: others, _attachments: { mine: photo('4444') } });
    await app.editOnServer('a', { _attachments: { ...(await app.onServer('a'))._attachments, one: photo('new'), theirs: photo('5555') } });
  });
  const merged = { one: 'new', text: '3333', mine: '4444', theirs: '5555' };
  assert.deepEqual([await filesOnServer(app), await shown(app, 'one')], [merged, 'new']);

  await app.offline(() => app.edit('a', { price: 1 }));
  // The device's own file is in either list, depending on whether the merged revision had arrived.
  const { _attachments: held, lazyAttachments: unfetched } = app.refused[0].doc;
  assert.deepEqual([told(app), Object.keys({ ...held, ...unfetched }).sort()], [[['a', PRICE]], ['mine', 'one', 'text', 'theirs']]);
  await app.db.revert('a');
  await app.offline(() => app.edit('a', { note: 'After the refusal' }));
  await app.makeAdmin();
  await app.db.retry(app.refused[0]);
  const { note, price, _conflicts } = await app.get('a');
  assert.deepEqual([await filesOnServer(app), note, price, _conflicts], [merged, 'After the refusal', 1, undefined]);
});

await withDevice('a fetched file is there offline, within the bound, until its document leaves', withFiles, { ...open, attachments: 'lazy', cacheSize: 8 }, async (app) => {
  assert.deepEqual([await shown(app, 'text'), await shown(app, 'two'), await shown(app, 'text'), await shown(app, 'one')], ['3333', '2222', '3333', '1111']);
  async function offline() {
    network.intercept = ({ path }) => (path.startsWith(`${app.path}/a`) ? Promise.reject(new Error('offline')) : undefined);
    const results = await Promise.all(['one', 'two', 'text'].map((name) => shown(app, name).catch(({ name: error }) => error)));
    network.intercept = undefined;
    return results;
  }
  await app.restart();
  assert.deepEqual(await offline(), ['1111', 'unreachable', '3333']);
  await app.db.select({ projects: { ids: [] } });
  await app.db.select({ open: {} });
  assert.deepEqual(await offline(), ['unreachable', 'unreachable', 'unreachable']);
});

await withDevice('in an app without rules, every file is fetched', withFiles, { attachments: 'lazy' }, async (app) => {
  assert.equal(String(await app.db.local.getAttachment('a', 'one')), '1111');
  await assert.rejects(app.db.select({ open: {} }), { status: 404, message: /rules/ });
  await app.db.synced();
}, 'notes');

await allDone();
await done();
