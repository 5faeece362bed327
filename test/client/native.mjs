// The client among React Native's globals.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { PouchDB, devToken, done, input, until } from '../harness/pouch.mjs';
import { allDone, attachment, numbered, rest, scenario, server } from './steps.mjs';

const { installStandardUrl, requested } = await import('./native-runtime.mjs');
const { connect, passwordAccount } = await import('../../client/couchgate.min.js');

const tokens = { ann: await devToken(input.url, { sub: 'ann' }), bob: await devToken(input.url, { sub: 'bob' }) };
const options = (user) => ({ url: input.url, user, PouchDB: PouchDB.defaults({ adapter: 'memory' }), getToken: () => tokens[user] });
const [ann, bob] = [connect(options('ann')), connect(options('bob'))];
const has = (db, id) => until(`${id} arrives`, () => db.local.get(id));
const user = await rest('ann');
let tenant, anns, bobs;

await scenario('a team is made and joined, and its documents sync', async () => {
  tenant = await ann.teams.create('Crew');
  anns = ann.database('jobs', { tenant });
  await anns.local.bulkDocs([...numbered(600), { _id: 'é😀', text: 'é😀'.repeat(30_000) }]);
  await anns.synced();
  await bob.teams.accept((await ann.teams.invite(tenant)).token);
  bobs = bob.database('jobs', { tenant });
  await bobs.synced();
  assert.equal((await bobs.local.info()).doc_count, 601);
  assert.equal((await bobs.local.get('é😀')).text, 'é😀'.repeat(30_000));
});

await scenario('changes arrive live, over the one connection', async () => {
  await anns.synced();
  requested.length = 0;
  for (const id of ['one', 'two', 'three']) {
    await user('PUT', `/t/${tenant}/jobs/${id}`, {});
    await has(bobs, id);
  }
  assert.deepEqual(requested.filter((path) => path.endsWith('/jobs/_changes')), []);
});

await scenario('attachments travel whole, together and singly', async () => {
  const photo = randomBytes(20_000);
  await anns.local.put({ _id: 'photos', _attachments: { page: attachment('<script>', 'text/html') } });
  await has(bobs, 'photos');
  await anns.local.putAttachment('photos', 'new', (await anns.local.get('photos'))._rev, photo.toString('base64'), 'image/png');
  await until('the photo arrives', () => bobs.local.getAttachment('photos', 'new'));
  assert.equal((await bobs.attachmentUrl('photos', 'new')).url, `data:image/png;base64,${photo.toString('base64')}`);
  assert.match((await bobs.attachmentUrl('photos', 'page')).url, /^data:application\/octet-stream;/);
  assert.equal(await (await fetch(await bob.signUrl('jobs', { tenant, id: 'photos', attachment: 'page' }))).text(), '<script>');
});

await scenario('failures keep their names, and the sync outlasts an outage', async () => {
  const unknown = ann.database('unknown', { tenant });
  await assert.rejects(unknown.synced(), { status: 404 });
  unknown.close();
  await server('stop');
  await bobs.local.put({ _id: 'offline' });
  await until('it is offline', () => bobs.status.error?.name === 'unreachable');
  await server('start');
  await Promise.all([bobs.synced(), anns.synced(), bob.teams.synced()]);
  await has(anns, 'offline');
});

await scenario('what is missing is named', async () => {
  assert.throws(() => passwordAccount({ url: input.url }), /needs storage/);
  await assert.rejects(ann.fetch('/__users/me'), /react-native-url-polyfill/);
  installStandardUrl();
  const request = new Request(`${input.url}/t/${tenant}/jobs/own`, { method: 'PUT', body: '{"text":"kept"}' });
  assert.equal((await ann.fetch(request)).status, 201);
  assert.equal((await has(bobs, 'own')).text, 'kept');
  const { btoa, AbortController } = globalThis;
  Object.assign(globalThis, { btoa: undefined });
  await assert.rejects(bobs.attachmentUrl('photos', 'new'), /needs the global btoa/);
  Object.assign(globalThis, { btoa, AbortController: undefined });
  assert.throws(() => connect(options('cy')), /needs the global AbortController/);
  Object.assign(globalThis, { AbortController });
});

await scenario('a team is lost, and the gates close', async () => {
  await ann.teams.remove(tenant, 'bob');
  await until('it is lost', () => bobs.status.state === 'lost');
  await Promise.all([ann.close(), bob.close({ wipe: true })]);
  assert.throws(() => ann.database('jobs', { tenant }), { name: 'closed' });
});

await allDone();
await done();
