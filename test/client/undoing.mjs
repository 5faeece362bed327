// Refusals, revert and resolve. In jobs a rule refuses, and the server undoes the edit. In notes validate_doc_update does.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { PouchDB, done, send, until } from '../harness/pouch.mjs';
import { device, heard, ids, network } from './device.mjs';
import { allDone, attachment, rest, scenario, teamOf } from './steps.mjs';

const owner = await rest('owner');
/** A device that erases a revision's content as soon as it is replaced. */
const Compacting = PouchDB.defaults({ adapter: 'memory', auto_compaction: true });

/** A new member of a new team, with a device that can be restarted. */
async function member(database, { role, onStart } = {}) {
  const [user, prefix] = [`mate${randomUUID()}`, randomUUID()];
  const tenant = await teamOf(owner, await rest(user), role);
  const path = `/t/${tenant}/${database}`;
  const app = {
    user, tenant, path,
    start() {
      app.gate = device(user, { prefix, PouchDB: Compacting });
      app.db = app.gate.database(database, { tenant });
      onStart?.(app);
    },
    restart: () => app.gate.close().then(app.start),
    /** Writes revisions on the server, each given as its history and its fields, and waits until the device has them. */
    async seed(_id, ...leaves) {
      const docs = leaves.map(([ids, fields]) => ({ _id, _rev: `${ids.length}-${ids[0]}`, _revisions: { start: ids.length, ids }, assignee: `user_${user}`, ...fields }));
      assert.deepEqual(await owner('POST', `${path}/_bulk_docs`, { docs, new_edits: false }), []);
      await app.db.synced();
    },
    edit: async (id, fields) => app.db.local.put({ ...(await app.db.local.get(id)), ...fields }),
    versions: async (id) => (await app.db.conflicts()).find((conflict) => conflict.id === id)?.versions,
    /** The titles of the live versions, the winner first. */
    titles: async (id) => ((await app.versions(id)) ?? [await app.db.local.get(id)]).map((doc) => doc.title),
    leavesOnServer: async (id) => (await owner('POST', `${path}/_changes?style=all_docs&filter=_doc_ids`, { doc_ids: [id] }))
      .results.flatMap(({ changes }) => changes.map(({ rev }) => rev)).sort(),
    async titlesOnServer(id) {
      const { title, _conflicts = [] } = await owner('GET', `${path}/${id}?conflicts=true`);
      return [title, ...(await Promise.all(_conflicts.map(async (rev) => (await owner('GET', `${path}/${id}?rev=${rev}`)).title)))];
    },
  };
  app.start();
  return app;
}

const file = (text) => ({ _attachments: { f: attachment(text) } });
const single = [[['a'], { title: 'Winner', ...file('winner') }]];
const conflict = [[['c', 'a'], { title: 'Winner', ...file('winner') }], [['b', 'a'], { title: 'Loser', ...file('loser') }]];

await scenario('a revert leaves the server as it is, and the device goes on following it', async () => {
  const app = await member('notes');
  await app.seed('a', ...single);
  await app.seed('b', ...single);
  await app.edit('a', { title: 'Refused' });
  await app.edit('b', { title: 'Refused' });
  // As after a restore: the device holds a colleague's document that the server lacks, and will not take from it.
  await app.db.local.put({ _id: 'theirs', title: 'Refused' });
  await app.db.synced();
  network.seen = [];
  await Promise.all(['a', 'b', 'theirs', 'unknown'].map((id) => app.db.revert(id)));
  await app.db.synced();
  assert.deepEqual(network.sent(/notes\/_bulk_docs/), []);
  assert.deepEqual([await app.titles('a'), await ids(app.db.local), await app.gate.unsynced()], [['Winner'], ['_design/titles', 'a', 'b'], []]);
  assert.deepEqual([await app.leavesOnServer('a'), await app.leavesOnServer('theirs')], [['1-a'], []]);

  // A deletion that its author made offline holds.
  await app.seed('a', [['d', 'a'], { _deleted: true }]);
  await assert.rejects(app.db.local.get('a'), { status: 404 });
  // An edit after a revert is an edit of the server's revision.
  await app.edit('b', { title: 'Allowed' });
  await app.db.synced();
  assert.deepEqual([await app.titles('b'), await app.titlesOnServer('b'), (await app.leavesOnServer('b')).length], [['Allowed'], ['Allowed'], 1]);
  await app.gate.close();
});

await scenario('a reverted edit is shown again when someone who may makes the same one', async () => {
  const app = await member('notes', { role: 'viewer' });
  await app.seed('a', ...single);
  const { rev } = await app.edit('a', { title: 'Same' });
  await app.db.revert('a');
  assert.deepEqual(await app.titles('a'), ['Winner']);
  await app.seed('a', [[rev.slice(2), 'a'], { title: 'Same' }]);
  assert.deepEqual(await app.titles('a'), ['Same']);
  await app.seed('a', [['c', rev.slice(2), 'a'], { title: 'Later' }]);
  assert.deepEqual(await app.titles('a'), ['Later']);

  // A reverted deletion is not carried out once the user may delete.
  await app.db.local.remove(await app.db.local.get('a'));
  await app.db.revert('a');
  await owner('PUT', `/__tenants/${app.tenant}/members/${app.user}`, { role: 'member' });
  await app.restart();
  await app.edit('a', { title: 'Mine' });
  await app.db.synced();
  assert.deepEqual([await app.titlesOnServer('a'), (await app.leavesOnServer('a')).length], [['Mine'], 1]);
  await app.gate.close();
});

await scenario('a revert keeps an edit that is made after it was asked for', async () => {
  const app = await member('notes');
  await app.seed('a', ...single);
  await app.edit('a', { title: 'Refused' });
  await app.db.synced();
  network.intercept = async ({ path }) => {
    if (!path.includes('open_revs')) return;
    network.intercept = undefined;
    await app.edit('a', { title: 'Typed meanwhile' });
  };
  await app.db.revert('a');
  await app.db.synced();
  assert.deepEqual([await app.titles('a'), await app.titlesOnServer('a')], [['Typed meanwhile'], ['Typed meanwhile']]);
  await app.gate.close();
});

await scenario('a resolve closes no version that its caller has not seen, and outlasts the opposite choice', async () => {
  const app = await member('notes');
  await app.seed('a', ...conflict);
  const [stale] = await app.versions('a');
  await app.seed('a', [['0', 'a'], { title: 'Third' }]);
  await assert.rejects(app.db.resolve('a', stale), { status: 409 });
  await assert.rejects(app.db.resolve('a', async ([winner]) => (await app.seed('a', [['d', 'b', 'a'], { title: 'Newer' }]), winner)), { status: 409 });
  await assert.rejects(app.db.resolve('a', { ...stale, _rev: '2-b' }), { status: 409 });
  assert.deepEqual((await app.titles('a')).sort(), ['Newer', 'Third', 'Winner']);

  // A version that arrives between the last look and the write stays beside the choice.
  const { local } = app.db;
  const { bulkDocs } = local;
  await app.seed('c', ...conflict);
  const [{ _rev: shown }] = await app.versions('c');
  local.bulkDocs = async (docs, ...rest) => {
    if (docs.some?.((doc) => doc.title === 'Chosen')) {
      local.bulkDocs = bulkDocs;
      await local.put({ _id: 'c', _rev: shown, title: 'Arrived' });
    }
    return bulkDocs(docs, ...rest);
  };
  await app.db.resolve('c', { title: 'Chosen' });
  const leaves = await local.get('c', { open_revs: 'all' });
  assert.deepEqual(leaves.map(({ ok }) => (ok ? ok.title ?? 'closed' : 'no content')).sort(), ['Arrived', 'Chosen', 'closed']);

  await app.seed('b', ...conflict);
  app.gate.pause();
  await app.db.resolve('b', (await app.versions('b'))[0]);
  assert.deepEqual(await app.titles('b'), ['Winner']);
  await owner('DELETE', `${app.path}/b?rev=2-c`);
  app.gate.resume();
  await app.db.synced();
  assert.deepEqual([await app.titles('b'), await app.titlesOnServer('b')], [['Winner'], ['Winner']]);
  await app.gate.close();
});

await scenario('a refusal waits until a listener has taken it', async () => {
  const app = await member('notes');
  await app.db.local.put({ _id: 'a', title: 'Refused' });
  await app.db.synced();
  await app.restart();
  const late = heard(app.gate, 'refused');
  assert.deepEqual(await until('it is emitted', () => late.length && late.map(({ reason, doc }) => [reason, doc.title])), [['not that title', 'Refused']]);
  await app.db.synced();
  await app.restart();
  const again = heard(app.db, 'refused');
  await app.db.synced();
  assert.deepEqual([late.length, again], [1, []]);
  await app.gate.close();
});

/** By the path of a database, what may disturb its requests. */
const disturbers = new Map();
/** A request's kind: its method and its endpoint. */
const kindOf = ({ method, path }, base) => `${method} ${/^\/_[a-z_]+/.exec(path.slice(base.length))?.[0] ?? 'document'}`;

/**
 * Runs a case undisturbed, and then again for each of its requests: without the request, without its reply, and with a
 * restart of the app in place of the reply.
 */
async function dropEach(name, database, { leaves, act, refused, check }) {
  const told = [];
  const unlessClosed = (error) => error.name === 'closed' || Promise.reject(error);
  const app = await member(database, {
    onStart: ({ db }) => db.on('refused', ({ id, doc }) => (told.push([id, doc.title]), db.revert(id).catch(unlessClosed))),
  });

  async function run(id, target, mode) {
    const what = `${name}, in ${database}: ${target ? `${target}, ${mode}` : 'undisturbed'}`;
    await send({ scenario: what });
    await app.seed(id, ...leaves);
    const before = await app.leavesOnServer(id);
    const [steps, counts] = [[], {}];
    let askRestart;
    let restart = new Promise((resolve) => (askRestart = resolve));
    disturbers.set(app.path, async (request) => {
      const kind = kindOf(request, app.path);
      // The checkpoint is copied on a timer of its own.
      if (!request.signal || kind.endsWith('/_local')) return;
      steps.push(`${kind} ${(counts[kind] = (counts[kind] ?? 0) + 1)}`);
      if (steps.at(-1) !== target) return;
      if (mode !== 'request') await (await request.send()).arrayBuffer();
      if (mode === 'restart') askRestart(true);
      throw new Error('dropped');
    });
    async function synced() {
      if (!(await Promise.race([restart, app.db.synced()]))) return;
      restart = new Promise(() => {});
      await app.restart();
      await app.db.synced();
    }

    await act(app, id);
    const titles = () => told.filter((refusal) => refusal[0] === id).map((refusal) => refusal[1]);
    await synced();
    assert.equal(titles().length > 0, refused, `${what}: what the app was told before it was synced`);
    await until(`${what}: all is settled`, async () => {
      await synced();
      assert.deepEqual(await app.gate.unsynced(), []);
      await check(app, id);
      return true;
    });
    disturbers.delete(app.path);
    // A listener that a restart has cut off hears the refusal again.
    if (refused) assert.deepEqual([await app.leavesOnServer(id), mode === 'restart' ? [...new Set(titles())] : titles()], [before, ['Refused']], what);
    return steps;
  }

  const steps = await run('undisturbed');
  assert.ok(steps.includes('POST /_bulk_docs 1'));
  for (const [i, step] of steps.entries()) {
    // The other requests only read, for the pull and the push.
    const modes = /_bulk_docs|document/.test(step) ? ['request', 'reply', 'restart'] : ['request', 'reply'];
    for (const mode of modes) await run(`${mode}${i}`, step, mode);
  }
  await app.gate.close();
}

const bytes = async (app, id) => String(await app.db.local.getAttachment(id, 'f'));
const cases = {
  'a refusal and its revert': {
    leaves: single,
    act: (app, id) => app.edit(id, { title: 'Refused', ...file('mine') }),
    refused: true,
    check: async (app, id) => assert.deepEqual([await app.titles(id), await bytes(app, id)], [['Winner'], 'winner']),
  },
  'a resolve that is refused': {
    leaves: conflict,
    act: (app, id) => app.db.resolve(id, ([, loser]) => ({ ...loser, title: 'Refused' })),
    refused: true,
    check: async (app, id) => assert.deepEqual([await app.titles(id), await bytes(app, id)], [['Winner', 'Loser'], 'winner']),
  },
  'a resolve that is taken': {
    leaves: conflict,
    act: (app, id) => app.db.resolve(id, ([, loser]) => ({ ...loser, title: 'Winner' })),
    refused: false,
    async check(app, id) {
      const { _attachments } = (await owner('POST', `${app.path}/_all_docs?include_docs=true&attachments=true`, { keys: [id] })).rows[0].doc;
      assert.deepEqual([await app.titles(id), await app.titlesOnServer(id), await bytes(app, id), atob(_attachments.f.data)], [['Winner'], ['Winner'], 'loser', 'loser']);
    },
  },
};
await scenario('nothing is lost or left untold, whichever request or reply is dropped', async () => {
  network.intercept = (request) => [...disturbers].find(([path]) => request.path.startsWith(`${path}/`))?.[1](request);
  await Promise.all(Object.entries(cases).flatMap(([name, steps]) => ['jobs', 'notes'].map((database) => dropEach(name, database, steps))));
  network.intercept = undefined;
});

await scenario('a conflict can be resolved after a refused attempt', async () => {
  for (const database of ['jobs', 'notes']) {
    const app = await member(database);
    await app.seed('a', ...conflict);
    await app.db.resolve('a', { title: 'Refused' });
    await app.db.revert('a');
    await app.db.resolve('a', (await app.versions('a'))[0]);
    await app.db.synced();
    assert.deepEqual([await app.titles('a'), await app.titlesOnServer('a'), await app.gate.unsynced()], [['Winner'], ['Winner'], []]);
    await app.gate.close();
  }
});

await scenario('in the teams, a lost reply hides no refusal and makes none up', async () => {
  const { gate, tenant, user } = await member('notes');
  const refused = heard(gate, 'refused');
  const rename = async (id) => gate.teams.local.put({ ...(await gate.teams.local.get(id)), name: 'Renamed' });
  await gate.teams.synced();
  for (const edit of [() => rename(tenant), () => rename(`tenant_${user}_personal`), () => gate.teams.create('New')]) {
    network.intercept = async ({ path, send }) => {
      if (path !== '/__tenants/_bulk_docs') return;
      network.intercept = undefined;
      await (await send()).arrayBuffer();
      throw new Error('dropped');
    };
    await edit();
    await gate.teams.synced();
    assert.equal(network.intercept, undefined);
  }
  assert.deepEqual(refused.map(({ id, doc }) => [id, doc.name]), [[tenant, 'Renamed']]);
  assert.deepEqual((await gate.teams.list()).map(({ name }) => name).sort(), ['New', 'Renamed', 'Team']);
  await gate.close();
});

await allDone();
await done();
