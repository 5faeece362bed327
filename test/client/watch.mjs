// Live queries, large pushes, and what a device tells the console.
import assert from 'node:assert/strict';
import { isDeepStrictEqual } from 'node:util';
import { done, until } from '../harness/pouch.mjs';
import { device, failure, heard, network, ownJobs } from './device.mjs';
import { allDone, numbered, rest, scenario, server, teamOf } from './steps.mjs';

function watched(db, query) {
  const results = [];
  const stop = db.watch(query, (docs) => results.push(docs));
  const shows = (...ids) => until(`the result is ${ids}`, () => isDeepStrictEqual(results.at(-1).map((doc) => doc._id), ids));
  return { results, stop, shows };
}

await scenario('a watch follows edits, deletions and the server, in order', async () => {
  const gate = device('watcher');
  const jobs = ownJobs(gate, 'watcher');
  const edit = async (id, fields) => jobs.local.put({ ...(await jobs.local.get(id)), ...fields });
  for (const query of [undefined, { where: { open: true } }, { sort: ['due'] }, { limit: -1 }, { selector: {} }]) assert.throws(() => jobs.watch(query, () => {}), TypeError);
  await jobs.local.bulkDocs([{ _id: 'a', due: 10 }, { _id: 'b', due: 9 }, { _id: 'c', due: 'soon' }, { _id: 'd' }, { _id: 'e', due: 9 }, { _id: '_design/index' }]);
  const open = watched(jobs, { where: (doc) => !doc.closed, sort: 'due' });
  const top = watched(jobs, { sort: 'due', descending: true, limit: 2 });
  await open.shows('d', 'b', 'e', 'a', 'c');
  await top.shows('c', 'a');
  const untouched = open.results[0][0];

  await edit('b', { closed: true });
  await open.shows('d', 'e', 'a', 'c');
  await edit('c', { _deleted: true });
  await top.shows('a', 'e');
  assert.equal(top.results.length, 2, 'a change past the limit calls nobody');
  await (await rest('watcher'))('PUT', '/jobs/theirs', { due: 1 });
  await open.shows('d', 'theirs', 'e', 'a');
  assert.equal(open.results.at(-1)[0], untouched);

  const torn = watched(jobs, { where: (doc) => doc._conflicts, conflicts: true });
  await jobs.local.bulkDocs([{ _id: 'a', _rev: '1-0' }], { new_edits: false });
  await torn.shows('a');
  await jobs.resolve('a', { due: 0 });
  await torn.shows();
  await open.shows('d', 'a', 'theirs', 'e');
  assert.ok(open.results.flat().every((doc) => !doc._conflicts));

  open.stop();
  await edit('d', { due: 99 });
  await top.shows('d', 'e');
  await open.shows('d', 'a', 'theirs', 'e');
  await gate.close();
});

await scenario('a watch misses nothing that is written during its first read, and then reads only changes', async () => {
  const gate = device('many');
  gate.pause();
  const jobs = ownJobs(gate, 'many');
  const [first] = await jobs.local.bulkDocs(numbered(2100));
  const looked = [];
  const all = watched(jobs, { where: (doc) => {
    if (looked.push(doc._id) === 1) jobs.local.bulkDocs([{ _id: first.id, _rev: first.rev, _deleted: true }, { _id: 'a' }, { _id: 'z' }]);
    return true;
  } });
  await until('all are there', () => all.results.at(-1).length === 2101 && all.results.at(-1)[0]._id === 'a');
  looked.length = 0;
  await jobs.local.put({ _id: 'one more' });
  await until('it is there', () => all.results.at(-1).length === 2102);
  assert.deepEqual(looked, ['one more']);
  await gate.close();
});

await scenario("a lost team's watch ends empty", async () => {
  const owner = await rest('owner');
  const tenant = await teamOf(owner, await rest('leaver'));
  await owner('PUT', `/t/${tenant}/jobs/a`, {});
  const gate = device('leaver');
  const all = watched(gate.database('jobs', { tenant }), {});
  await all.shows('a');
  await gate.teams.leave(tenant);
  await all.shows();
  await gate.close();
});

await scenario('a team is lost although its own document never arrived', async () => {
  const [owner, member] = [await rest('owner'), await rest('visitor')];
  const tenant = await teamOf(owner, member);
  await owner('PUT', `/t/${tenant}/jobs/a`, {});
  network.intercept = ({ path }) => (path.startsWith('/__tenants/_') ? failure(503, 'service_unavailable') : undefined);
  const gate = device('visitor');
  const all = watched(gate.database('jobs', { tenant }), {});
  await all.shows('a');
  await member('DELETE', `/__tenants/${tenant}/members/me`);
  network.intercept = undefined;
  await all.shows();
  await gate.close();
});

await scenario('a large push is compressed, overlaps its requests, and loses nothing to a failure', async () => {
  const gate = device('pusher');
  gate.pause();
  const jobs = ownJobs(gate, 'pusher');
  await jobs.local.bulkDocs(numbered(1200).map((doc) => ({ ...doc, text: 'some words '.repeat(20) })));
  network.seen = [];
  const replies = [undefined, failure(415, 'bad_content_type'), failure(503, 'service_unavailable')];
  network.intercept = async ({ path }) => {
    if (!path.endsWith('/jobs/_bulk_docs')) return;
    await until('the next page is compared meanwhile', () => network.sent(/jobs\/_revs_diff/).length > 1);
    return replies.shift();
  };
  gate.resume();
  await jobs.synced();
  network.intercept = undefined;
  assert.deepEqual(network.sent(/jobs\/_bulk_docs/).slice(0, 3).map(({ zipped }) => zipped), [true, true, false]);
  assert.deepEqual(network.sent(/jobs\/_bulk_get/), []);
  assert.equal((await (await rest('pusher'))('GET', '/jobs/')).doc_count, 1200);
  await gate.close();
});

for (const rules of [false, true]) {
  await scenario(`a device tells how far it is, and why it is stuck, ${rules ? 'with' : 'without'} rules`, async () => {
    if (rules) await server('add rules');
    const name = `tom${rules}`;
    const [tom, gate] = [await rest(name), device(name, { deviceName: 'Tom’s <phone> 100%' })];
    const jobs = ownJobs(gate, name);
    const refused = heard(jobs, 'refused');
    const listed = (want) => until(`the list has ${JSON.stringify(want)}`, async () => {
      const [{ name: deviceName, databases: [sync] }, ...others] = await tom('GET', '/__users/me/devices');
      assert.deepEqual([deviceName, others, sync], ['Tom’s <phone> 100%', [], { ...sync, database: 'jobs', ...want }]);
      return true;
    });
    await tom('PUT', '/jobs/a', {});
    await jobs.synced();
    await listed({ behind: 0, waiting: 0, failing: false });

    gate.pause();
    await tom('POST', '/jobs/_bulk_docs', { docs: numbered(3) });
    await listed({ behind: 3 });
    await jobs.local.bulkDocs(numbered(2, 'mine'));
    network.seen = [];
    let slowReport;
    network.intercept = ({ method, path, send }) => {
      if (path.endsWith('/jobs/_bulk_docs')) return until('a report is on its way', () => slowReport).then(() => failure(507, 'insufficient_storage'));
      // The report from before the failure is held up, and must not be the last to arrive.
      if (method === 'PUT' && path.includes('/jobs/_local/') && !slowReport) {
        slowReport = { arrived: until('the push is tried again', () => network.sent(/jobs\/_bulk_docs/).length > 1).then(send) };
        return slowReport.arrived;
      }
    };
    gate.resume();
    await (await until('a report is on its way', () => slowReport)).arrived;
    const lastError = 'insufficient_storage: a made-up 507';
    await listed({ behind: 0, waiting: 2, failing: true, lastError });
    network.intercept = undefined;
    await listed({ behind: 0, waiting: 0, failing: false, lastError });
    assert.deepEqual(refused, []);
    await gate.close();
  });
}

await allDone();
await done();
