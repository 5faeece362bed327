// The client under a read rule, which the app gets while a device is syncing.
import assert from 'node:assert/strict';
import { done, until } from '../harness/pouch.mjs';
import { device, heard, ids, network } from './device.mjs';
import { allDone, attachment, numbered, rest, scenario, server, teamOf } from './steps.mjs';

const owner = await rest('owner');
const tenant = await teamOf(owner, await rest('mate'));
const path = `/t/${tenant}/jobs`;
const assign = async (id, assignee) => owner('PUT', `${path}/${id}`, { ...(await owner('GET', `${path}/${id}`)), assignee });
const holds = (want) => until(`the device holds ${want}`, async () => String(await ids(jobs.local)) === String(want));
await owner('PUT', `${path}/mine`, { assignee: 'user_mate', title: 'Mine', _attachments: { f: attachment('for the assignee') } });
await owner('PUT', `${path}/theirs`, { assignee: 'user_owner', _attachments: { f: attachment('private') } });
const gate = device('mate');
const jobs = gate.database('jobs', { tenant });
const refused = heard(jobs, 'refused');

await scenario('a new read rule takes documents off the device', async () => {
  await holds(['mine', 'theirs']);
  await server('add rules');
  await holds(['mine']);
  await jobs.synced();
  assert.deepEqual(refused, []);
  await owner('GET', `${path}/theirs`);
});

await scenario('a refused edit has its document and the reason, and is undone', async () => {
  await jobs.local.put({ ...(await jobs.local.get('mine')), title: 'Renamed' });
  await jobs.synced();
  assert.deepEqual(refused.map(({ id, reason, doc }) => [id, reason, doc.title]), [['mine', 'only the owner may change the title', 'Renamed']]);
  await jobs.revert('mine');
  assert.equal((await jobs.local.get('mine')).title, 'Mine');
  assert.deepEqual(await jobs.conflicts(), []);
  assert.deepEqual(await gate.unsynced(), []);
  assert.deepEqual((await (await gate.fetch(`${path}/_refused`)).json()).rows.map(({ doc }) => doc.title), ['Renamed']);
});

await scenario('the feed and signed URLs follow the rule', async () => {
  const sign = (id) => gate.signUrl('jobs', { tenant, id, attachment: 'f' });
  await assert.rejects(sign('theirs'), { status: 404 });
  const url = await sign('mine');
  assert.equal(await (await fetch(url)).text(), 'for the assignee');

  await assign('mine', 'user_owner');
  assert.equal((await fetch(url)).status, 404);
  await holds([]);
  await assign('theirs', 'user_mate');
  await holds(['theirs']);
  assert.equal(String(await jobs.local.getAttachment('theirs', 'f')), 'private');
  assert.equal((await fetch(url)).status, 404);
});

await scenario('a first sync brings only what may be read, and offers nothing back', async () => {
  const docs = numbered(900).map((doc) => ({ ...doc, assignee: doc.n % 2 ? 'user_mate' : 'user_owner' }));
  await owner('POST', `${path}/_bulk_docs`, { docs });
  await gate.close();
  network.seen = [];
  const second = device('mate');
  const fresh = second.database('jobs', { tenant });
  await fresh.synced();
  assert.deepEqual(await ids(fresh.local), [...docs.filter(({ n }) => n % 2).map((doc) => doc._id), 'theirs'].sort());
  assert.deepEqual(network.sent(/jobs\/_(revs_diff|bulk_docs)/), []);

  // This document was withdrawn and given back, so the device's revision is one that the server made up.
  await fresh.local.put({ ...(await fresh.local.get('theirs')), done: true });
  await fresh.synced();
  const { done, _conflicts } = await owner('GET', `${path}/theirs?conflicts=true`);
  assert.deepEqual([done, _conflicts, await fresh.conflicts()], [true, undefined, []]);
  await second.close();
});

await allDone();
await done();
