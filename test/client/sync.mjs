// The client's own replication, from Node. The server takes bodies of 300 KiB.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { connect } from '../../client/couchgate.min.js';
import { PouchDB, devToken, done, input, local, remote, until } from '../harness/pouch.mjs';
import { device, failNext, failure, heard, ids, network, ownJobs } from './device.mjs';
import { allDone, attachment, numbered, rest, scenario, server, teamOf } from './steps.mjs';

const state = (db, name) => until(`the state is ${name}, not ${db.status.state}`, () => db.status.state === name);
const has = (db, id) => until(`${id} arrives`, () => db.local.get(id));

/** Every leaf with its history and the bytes of its attachments. */
async function contents(db) {
  const { results } = await db.changes({ style: 'all_docs' });
  const leaves = await Promise.all(results.flatMap(({ id, changes }) => changes.map(({ rev }) => db.get(id, { rev, revs: true, attachments: true }))));
  return Object.fromEntries(leaves.map(({ _attachments = {}, ...doc }) => {
    return [`${doc._id} ${doc._rev}`, { ...doc, files: Object.fromEntries(Object.entries(_attachments).map(([name, { data }]) => [name, data])) }];
  }));
}

await scenario('bad options are named', async () => {
  const good = { url: input.url, PouchDB, user: 'x', getToken() {} };
  for (const name of Object.keys(good)) assert.throws(() => connect({ ...good, [name]: undefined }), new RegExp(`needs ${name}`));
  const gate = device('options');
  assert.throws(() => gate.database('jobs'), /needs \{ tenant \}/);
  assert.throws(() => gate.teams.on('change', () => {}), /no event change/);
  await assert.rejects(gate.database('unknown', { tenant: 'options_personal' }).synced(), { status: 404 });
  await assert.rejects(gate.database('jobs', { tenant: 'somebody_else' }).synced(), { status: 403 });
  await gate.close();
  await assert.rejects(gate.teams.synced(), { name: 'closed' });
});

await scenario('a first sync gives what stock PouchDB gets, and offers nothing back', async () => {
  const user = await rest('first');
  await user('POST', '/jobs/_bulk_docs', { docs: numbered(450) });
  const branch = (id, ids, more) => ({ _id: id, _rev: `${ids.length}-${ids[0]}`, _revisions: { start: ids.length, ids }, ...more });
  await user('POST', '/jobs/_bulk_docs', { new_edits: false, docs: [
    branch('conflict', ['b', 'a'], { v: 1, _attachments: { 'f.txt': attachment('loser') } }),
    branch('conflict', ['c', 'a'], { v: 2, _attachments: { 'f.txt': attachment('winner') } }),
    branch('gone', ['e', 'd'], { _deleted: true }),
    branch('constructor', ['f']),
    branch('a/b +%é', ['g'], { _attachments: { 'x/y +.bin': attachment('odd', 'application/octet-stream'), empty: attachment('') } }),
  ] });
  network.seen = [];
  const gate = device('first');
  const jobs = ownJobs(gate, 'first');
  const statuses = heard(jobs, 'status');
  await jobs.synced();
  assert.deepEqual(network.sent(/jobs\/_(revs_diff|bulk_docs)/), []);
  assert.deepEqual(statuses.map(({ state, progress }) => progress?.done ?? state), [0, 100, 454, 'synced']);
  assert.equal(statuses[0].progress.total, 454);
  const onServer = remote(`${input.url}/jobs`, await devToken(input.url, { sub: 'first' }));
  assert.deepEqual(await contents(jobs.local), await contents(onServer));

  // Live, only an attachment that has changed is fetched.
  const odd = await onServer.get('a/b +%é');
  await onServer.put({ ...odd, _attachments: { ...odd._attachments, 'new +.png': attachment('new', 'image/png') } });
  assert.equal(String(await until('it arrives', () => jobs.local.getAttachment(odd._id, 'new +.png'))), 'new');
  assert.equal(String(await jobs.local.getAttachment(odd._id, 'x/y +.bin')), 'odd');
  assert.deepEqual(network.sent(/\.bin\?rev/), []);

  // More than the feed carries in one line.
  await user('POST', '/jobs/_bulk_docs', { docs: numbered(250, 'more') });
  await until('all arrive', async () => (await jobs.local.info()).doc_count === 703);
  await user('PUT', '/jobs/last', {});
  await has(jobs, 'last');
  assert.deepEqual(network.sent(/jobs\/_revs_diff/), []);
  await gate.close();
});

await scenario('edits that are made during the first sync are pushed, and only those', async () => {
  const gate = device('first');
  const jobs = ownJobs(gate, 'first');
  network.seen = [];
  const written = [];
  jobs.on('status', ({ progress }) => progress && written.length < 3 && written.push(jobs.local.put({ _id: `mine${written.length}` })));
  await jobs.synced();
  const offered = network.sent(/jobs\/_revs_diff/).flatMap(({ body }) => Object.keys(JSON.parse(body)));
  assert.deepEqual(offered.sort(), ['mine0', 'mine1', 'mine2']);
  await (await rest('first'))('GET', '/jobs/mine2');
  await gate.close();
});

await scenario('passing faults are waited out, and Retry-After is obeyed', async () => {
  const user = await rest('faults');
  await user('PUT', '/jobs/a', { _attachments: { f: attachment('bytes') } });
  network.seen = [];
  const left = failNext(/jobs\/_bulk_get/, failure(429, 'too_many_requests', { 'Retry-After': '2' }), new Response('<html>', { status: 502 }), new Error('reset'));
  const gate = device('faults');
  const jobs = ownJobs(gate, 'faults');
  const statuses = heard(jobs, 'status');
  await jobs.synced();
  assert.equal(left.length, 0);
  const [refused, next] = network.sent(/jobs\/_bulk_get/);
  assert.ok(next.at - refused.at >= 2000);
  assert.deepEqual(statuses.flatMap(({ state, error }) => (state === 'offline' ? error.name : [])), ['http_error', 'unreachable']);
  assert.equal(String(await jobs.local.getAttachment('a', 'f')), 'bytes');
  await gate.close();
});

await scenario('a batch that is too large is split, and a document that is too large is refused', async () => {
  const gate = device('large');
  const jobs = ownJobs(gate, 'large');
  const refused = heard(jobs, 'refused');
  const sized = (_id, bytes) => ({ _id, text: randomBytes(bytes / 2).toString('hex') });
  await jobs.local.bulkDocs([sized('a', 200_000), sized('b', 200_000), sized('huge', 400_000), { _id: 'c' }, { _id: '_design/index', language: 'query' }]);
  await jobs.synced();
  assert.deepEqual((await (await rest('large'))('GET', '/jobs/_all_docs')).rows.map((row) => row.id), ['a', 'b', 'c']);
  assert.deepEqual(refused.map(({ id, doc }) => [id, doc.text.length]), [['huge', 400_000]]);
  assert.match(refused[0].reason, /--max-request-size/);
  assert.deepEqual((await gate.unsynced()).map(({ docs }) => docs.map((doc) => doc._id)), [['huge']]);
  await gate.close();
});

await scenario('batches are full again after a broken connection', async () => {
  const gate = device('broken');
  const jobs = ownJobs(gate, 'broken');
  failNext(/jobs\/_bulk_docs/, new Error('reset'));
  await jobs.local.put({ _id: 'a' });
  await jobs.synced();
  network.seen = [];
  await jobs.local.bulkDocs(numbered(6).map((doc) => ({ ...doc, text: 'x'.repeat(250_000) })));
  await jobs.synced();
  assert.equal(JSON.parse(network.sent(/jobs\/_bulk_docs/)[0].body).docs.length, 6);
  await gate.close();
});

await scenario('over a quota, edits wait while deletions and the pull go on', async () => {
  const [user, gate] = [await rest('quota'), device('quota')];
  const jobs = ownJobs(gate, 'quota');
  const old = await jobs.local.put({ _id: 'old' });
  await jobs.synced();
  network.intercept = ({ path, body }) => (path.endsWith('_bulk_docs') && body.includes('"new"') ? failure(507, 'insufficient_storage') : undefined);
  await jobs.local.bulkDocs([{ _id: 'new' }, { _id: 'old', _rev: old.rev, _deleted: true }]);
  await assert.rejects(jobs.synced(), { status: 507 });
  await user('GET', '/jobs/old', undefined, 404);
  await user('PUT', '/jobs/theirs', {});
  await has(jobs, 'theirs');
  network.intercept = undefined;
  await state(jobs, 'synced');
  await user('GET', '/jobs/new');
  await gate.close();
});

await scenario('an edit during a first sync is pushed, although a later page lists a revision again', async () => {
  const user = await rest('again');
  const leaves = ['1-a', '1-b'].map((_rev) => ({ _id: 'twice', _rev }));
  await user('POST', '/jobs/_bulk_docs', { new_edits: false, docs: leaves });
  await user('POST', '/jobs/_bulk_docs', { docs: numbered(2100) });
  const gate = device('again');
  const jobs = ownJobs(gate, 'again');
  const pulled = (count) => until(`${count} are pulled`, () => jobs.status.progress?.done >= count);
  // The leaf that is listed again takes no local sequence, so the app's edit could be counted in its place.
  let listings = 0;
  network.intercept = async ({ path, body }) => {
    if (path.includes('/jobs/_changes') && ++listings === 2) {
      await pulled(2000);
      await user('PUT', '/jobs/twice', { _rev: '1-b' });
    }
    if (path.includes('/jobs/_bulk_get') && body.includes('"2-')) await jobs.local.put({ _id: 'mine' });
  };
  await jobs.synced();
  network.intercept = undefined;
  await user('GET', '/jobs/mine');
  assert.equal((await ids(jobs.local)).length, 2102);
  await gate.close();
});

await scenario('a conflict is listed and resolved', async () => {
  const gates = [device('two'), device('two')];
  const [a, b] = gates.map((gate) => ownJobs(gate, 'two'));
  await a.local.put({ _id: 'x', tags: [] });
  await has(b, 'x');
  gates[1].pause();
  assert.equal(b.status.state, 'paused');
  await a.local.put({ ...(await a.local.get('x')), tags: ['a'] });
  await a.synced();
  await b.local.put({ ...(await b.local.get('x')), tags: ['b'] });
  const waiting = b.synced();
  gates[1].resume();
  await waiting;
  assert.deepEqual((await b.conflicts()).map(({ id, versions }) => [id, versions.flatMap((doc) => doc.tags).sort()]), [['x', ['a', 'b']]]);
  await b.resolve('x', (versions) => ({ tags: versions.flatMap((doc) => doc.tags).sort() }));
  await b.synced();
  await a.synced();
  assert.deepEqual((await a.local.get('x')).tags, ['a', 'b']);
  assert.deepEqual(await a.conflicts(), []);
  await Promise.all(gates.map((gate) => gate.close()));
});

await scenario('a pause holds at once, while the last checkpoint is still being saved', async () => {
  const user = await rest('pauser');
  const gate = device('pauser');
  const jobs = ownJobs(gate, 'pauser');
  await jobs.synced();
  let saving;
  network.intercept = ({ path, signal }) => {
    if (!path.includes('/jobs/_local/')) return;
    saving = signal;
    return once(signal, 'abort').then(() => undefined);
  };
  await jobs.local.put({ _id: 'before' });
  await jobs.synced();
  await until('the checkpoint is being saved', () => saving);

  gate.pause();
  await jobs.local.put({ _id: 'mine' });
  await user('PUT', '/jobs/theirs', {});
  await until('the sync gives the checkpoint up', () => saving.aborted);
  assert.deepEqual(await ids(jobs.local), ['before', 'mine']);
  await user('GET', '/jobs/mine', undefined, [404]);

  network.intercept = undefined;
  gate.resume();
  await jobs.synced();
  assert.deepEqual(await ids(jobs.local), ['before', 'mine', 'theirs']);
  await user('GET', '/jobs/mine');
  await gate.close();
});

await scenario("a viewer's edit is refused with its document, and can be reverted", async () => {
  const owner = await rest('owner');
  const tenant = await teamOf(owner, await rest('viewer'), 'viewer');
  await owner('PUT', `/t/${tenant}/jobs/a`, { text: 'theirs', _attachments: { f: attachment('file') } });
  const gate = device('viewer');
  const jobs = gate.database('jobs', { tenant });
  const refused = heard(gate, 'refused');
  await jobs.local.put({ ...(await has(jobs, 'a')), text: 'mine' });
  await jobs.synced();
  assert.deepEqual(refused.map(({ tenant, database, id, doc }) => [tenant, database, id, doc.text]), [[tenant, 'jobs', 'a', 'mine']]);
  assert.match(refused[0].reason, /not write/);
  await jobs.revert('a');
  const reverted = await jobs.local.get('a');
  assert.equal(reverted.text, 'theirs');
  await jobs.revert('a');
  assert.equal((await jobs.local.get('a'))._rev, reverted._rev);
  await gate.close();
});

await scenario('teams are made offline, joined, left and lost', async () => {
  const [ann, bob] = [device('ann'), device('bob')];
  ann.pause();
  const tenant = await ann.teams.create('Made offline');
  const anns = ann.database('jobs', { tenant });
  const statuses = heard(anns, 'status');
  await anns.local.put({ _id: 'a' });
  ann.resume();
  await anns.synced();
  assert.ok(statuses.every(({ error }) => !error));
  assert.equal((await until('the profile arrives', () => ann.profile.get()))._id, 'user_ann');

  const join = async () => assert.equal(await bob.teams.accept((await ann.teams.invite(tenant)).token), tenant);
  await join();
  assert.ok((await bob.teams.list()).some((team) => team.name === 'Made offline'));
  assert.deepEqual((await bob.teams.members(tenant)).map(({ role }) => role).sort(), ['member', 'owner']);

  // A deletion that the server refuses destroys nothing, and neither does a 403 by itself.
  const lost = heard(bob, 'lost');
  let bobs = bob.database('jobs', { tenant });
  await has(bobs, 'a');
  await bob.teams.local.remove(await bob.teams.local.get(tenant));
  await bob.teams.synced();
  failNext(/jobs\/_changes/, failure(403, 'forbidden'));
  await assert.rejects(bobs.synced(), { status: 403 });
  await bobs.synced();
  assert.deepEqual(lost, []);

  // The database is not open when its team is lost.
  bobs.close();
  await bobs.local.put({ _id: 'unsynced', _attachments: { f: attachment('kept') } });
  const destroyed = new Promise((resolve) => bobs.local.on('destroyed', resolve));
  await ann.teams.remove(tenant, 'bob');
  await destroyed;
  assert.deepEqual(lost.map(({ docs }) => docs.map((doc) => [doc._id, atob(doc._attachments.f.data)])), [[['unsynced', 'kept']]]);

  await join();
  bobs = bob.database('jobs', { tenant });
  await bobs.synced();
  assert.deepEqual(await ids(bobs.local), ['a']);
  await bob.teams.leave(tenant);
  await state(bobs, 'lost');
  await assert.rejects(bobs.synced(), { name: 'lost' });
  await Promise.all([ann.close(), bob.close()]);
});

await scenario("a lost team's data is kept until a listener has taken the edits", async () => {
  const owner = await rest('owner');
  const tenant = await teamOf(owner, await rest('careful'));
  let gate = device('careful', { prefix: 'careful' });
  const jobs = gate.database('jobs', { tenant });
  await Promise.all([jobs.synced(), gate.teams.synced()]);
  gate.pause();
  await jobs.local.put({ _id: 'unsynced' });
  await owner('DELETE', `/__tenants/${tenant}/members/careful`);
  jobs.on('lost', () => Promise.reject(new Error('a listener that fails on purpose')));
  gate.resume();
  await state(jobs, 'lost');
  await gate.close();

  // Nor does it go while nobody listens.
  gate = device('careful', { prefix: 'careful' });
  await state(gate.database('jobs', { tenant }), 'lost');
  await gate.close();

  gate = device('careful', { prefix: 'careful' });
  const lost = heard(gate, 'lost');
  await until('the edits are offered again', () => lost[0].docs[0]._id === 'unsynced');
  await gate.close();
});

await scenario('a shared database syncs, and its attachments can be signed', async () => {
  await (await rest('owner'))('PUT', `/${input.board}/a`, { _attachments: { f: attachment('shared') } });
  const gate = device('reader');
  await has(gate.database(input.board, { shared: true }), 'a');
  assert.equal(await (await fetch(await gate.signUrl(input.board, { shared: true, id: 'a', attachment: 'f' }))).text(), 'shared');
  await gate.close();
});

await scenario('gate.fetch keeps a stock replication alive', async () => {
  const user = await rest('stock');
  await user('POST', '/jobs/_bulk_docs', { docs: numbered(3).map((doc) => ({ ...doc, _attachments: { f: attachment('real') } })) });
  const gate = device('stock');
  const [mine, theirs] = [local(), new PouchDB(`${input.url}/t/stock_personal/jobs`, { fetch: gate.fetch })];
  const retrying = { retry: true, back_off_function: () => 1 };
  network.seen = [];
  const left = failNext(/_bulk_get/, failure(401, 'unauthorized'), failure(503, 'service_unavailable'), new Error('reset'), failure(500, 'unknown_error'));
  await mine.replicate.from(theirs, retrying);
  assert.equal(left.length, 0);
  assert.deepEqual(network.sent(/open_revs|jobs\/doc\d\?/), [], 'PouchDB has given up _bulk_get');
  assert.equal(String(await mine.getAttachment('doc2', 'f')), 'real');

  failNext(/doc0\/f/, failure(500, 'unknown_error'));
  await assert.rejects(theirs.get('doc0', { attachments: true }), { status: 500 });
  failNext(/_changes/, failure(500, 'unknown_error'));
  await assert.rejects(gate.fetch('/jobs/_changes'), { status: 500 });
  // A wait from now that is cut off misses nothing.
  network.intercept = async ({ path }) => {
    if (!path.includes('longpoll')) return;
    network.intercept = undefined;
    await user('PUT', '/jobs/meanwhile', {});
    throw new Error('reset');
  };
  assert.deepEqual((await (await gate.fetch('/jobs/_changes?feed=longpoll&since=now&timeout=1')).json()).results.map(({ id }) => id), ['meanwhile']);
  // A write that may have been carried out is not sent again.
  failNext(/POST \/jobs$/, new Error('reset'));
  await assert.rejects(gate.fetch('/jobs', { method: 'POST', body: '{}' }), { name: 'unreachable' });
  assert.equal((await gate.fetch('/jobs/none')).status, 404);
  await assert.rejects(gate.fetch(input.url.replace('127.0.0.1', 'localhost')), /signs requests to/);

  await mine.bulkDocs([200_000, 200_000, 400_000].map((length, i) => ({ _id: `large${i}`, text: 'x'.repeat(length) })));
  assert.deepEqual((await mine.replicate.to(theirs)).errors.map(({ id, name }) => [id, name]), [['large2', 'forbidden']]);
  await user('GET', '/jobs/large1');
  await gate.close();
});

await scenario("another user's token is not used, even before the profile has arrived", async () => {
  network.intercept = ({ path }) => (path.startsWith('/__users/_changes') ? failure(503, 'service_unavailable') : undefined);
  let token = await devToken(input.url, { sub: 'early' });
  const gate = device('early', { getToken: () => token });
  const jobs = ownJobs(gate, 'early');
  await jobs.synced();
  token = await devToken(input.url, { sub: 'other' });
  await assert.rejects(jobs.synced(), { name: 'wrong_user' });
  await gate.close();
});

await scenario("what was made before any token came goes to its own user's account only", async () => {
  for (const [sub, options] of [['late', {}], ['aliased', { user: 'row-17', account: 'user_aliased' }]]) {
    let token;
    const start = () => device(sub, { prefix: sub, getToken: () => token, ...options });
    let gate = start();
    const tenant = await gate.teams.create('Made offline');
    await gate.database('jobs', { tenant }).local.put({ _id: 'a' });
    await state(gate.teams, 'offline');
    token = await devToken(input.url, { sub: 'stranger' });
    await assert.rejects(gate.teams.synced(), { name: 'wrong_user' });
    await gate.close();
    gate = start();
    await assert.rejects(gate.teams.synced(), { name: 'wrong_user' });
    token = await devToken(input.url, { sub });
    await gate.database('jobs', { tenant }).synced();
    await (await rest(sub))('GET', `/t/${tenant}/jobs/a`);
    await gate.close();
  }
  assert.equal((await (await rest('stranger'))('GET', '/__tenants')).length, 1);

  // An id of the app's own goes with the token that is there from the start.
  const gate = device('prompt', { user: 'row-18' });
  await ownJobs(gate, 'prompt').synced();
  await gate.close();
});

await scenario('what the first format stored opens whole', async () => {
  const sample = JSON.parse(await readFile('testdata/format-1.json', 'utf8'));
  for (const [name, { docs, records }] of Object.entries(sample)) {
    const db = local(name);
    for (const doc of docs) await db.bulkDocs([doc], { new_edits: false });
    for (const record of records) await db.put(record);
    await db.close();
  }
  const gate = device('earlier', { user: 'row-1', prefix: 'sample' });
  gate.pause();
  assert.deepEqual((await gate.unsynced()).map(({ docs }) => docs.map((doc) => doc._id)), [['refused', 'waiting']]);
  const jobs = ownJobs(gate, 'earlier');
  gate.resume();
  await jobs.synced();
  assert.deepEqual((await (await rest('earlier'))('GET', '/jobs/_all_docs')).rows.map((row) => row.id), ['refused', 'synced', 'waiting']);
  assert.deepEqual(await gate.unsynced(), []);
  await gate.close();
});

await scenario('a server that has lost data gets it back', async () => {
  const user = await rest('restored');
  await user('POST', '/jobs/_bulk_docs', { docs: numbered(5) });
  // The new server is another issuer, and the device must know its user even without the profile.
  network.intercept = ({ path }) => (path.startsWith('/__users/_changes') ? failure(503, 'service_unavailable') : undefined);
  const gate = device('restored');
  const jobs = ownJobs(gate, 'restored');
  await jobs.local.put({ _id: 'mine' });
  await jobs.synced();
  await server('stop');
  await state(jobs, 'offline');
  await server('replace');
  await (await rest('restored'))('PUT', '/jobs/newer', {});
  await has(jobs, 'newer');
  await jobs.synced();
  assert.equal((await (await rest('restored'))('GET', '/jobs/')).doc_count, 7);
  await gate.close();
});

await allDone();
await done();
