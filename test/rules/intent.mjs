// Devices with stock PouchDB and with the client package take seeded random steps. After each round sync goes quiet, and all is checked.
// The seed fixes the steps. It does not fix how they interleave with the syncs that run meanwhile.
import { createHash, randomUUID } from 'node:crypto';
import { setTimeout as pause } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { connect } from '../../client/couchgate.min.js';
import { PouchDB, call, done, input, local, receive, send, surviveRestarts, until } from '../harness/pouch.mjs';
import { Ledger, singles, valuesOf } from './intent_ledger.mjs';

/** Each stream of numbers has one user, so that timing does not change another's. */
function seeded(stream) {
  let draws = 0;
  return () => createHash('sha256').update(`${input.seed} ${stream} ${draws++}`).digest().readUInt32BE() / 2 ** 32;
}
const [random, chance] = [seeded('steps'), seeded('network')];
const pick = (list, draw = random) => list[Math.floor(draw() * list.length)];

const path = `/t/${input.tenant}/jobs`;
const source = `${input.urls[0]}/__couchdb/${encodeURIComponent(input.source)}`;
const ledger = new Ledger();
const { counts, trace } = ledger;
const problems = [];
let disturbing = false;

surviveRestarts();

/** Has the test kill and restart an instance, or just lets it know that we are alive. */
async function ask(request) {
  await send(request);
  await receive();
}

const ifMissing = (error) => (error.status === 404 ? undefined : Promise.reject(error));
const plainFetch = globalThis.fetch;
const pushedEdits = [];

/** Sends a device's request to either instance. While a push is under way its user may edit, and its reply may be lost. */
async function throughNetwork(device, fetcher, url, options) {
  const response = await fetcher(String(url).replace(input.urls[0], pick(input.urls, chance)), options);
  if (!String(url).includes('/_bulk_docs')) return response;
  const docs = typeof options.body === 'string' ? JSON.parse(options.body).docs : [];
  for (const doc of docs) trace.push(`${doc._id}: ${device.name} pushed ${describe(doc)} after ${doc._revisions.ids.slice(1, 4).map((id) => id.slice(0, 6))}`);
  if (disturbing && docs.length > 0 && chance() < 0.2) {
    counts.editsDuringPush++;
    pushedEdits.push(edit(device, docs[0]._id, chance));
    await pushedEdits.at(-1);
  }
  if (!disturbing || chance() > 0.1) return response;
  counts.lostReplies++;
  throw Object.assign(new TypeError('the reply was lost'), { name: 'FetchError' });
}

class StockDevice {
  constructor(user) {
    Object.assign(this, { user, name: `${user}'s PouchDB`, local: local() });
    const fetch = (url, request) => {
      request.headers.set('authorization', `Bearer ${input.tokens[user]}`);
      return throughNetwork(this, PouchDB.fetch, url, request);
    };
    this.remote = new PouchDB(input.urls[0] + path, { fetch, skip_setup: true });
  }

  goOnline() {
    if (this.sync) return;
    const sync = (this.sync = this.local.sync(this.remote, { live: true, retry: true, back_off_function: () => 100 }));
    sync.on('error', (error) => sync === this.sync && problems.push(`the sync of ${this.name} ended: ${JSON.stringify(error)} ${error}`));
  }

  goOffline() {
    this.sync?.cancel();
    this.sync = undefined;
  }

  async pull() {
    // A pull may fail, when an attachment is removed while it runs.
    if (!this.sync) await this.local.replicate.from(this.remote).catch(() => {});
  }

  async resolve(id, choose) {
    const { _conflicts = [], ...winner } = await this.local.get(id, { conflicts: true });
    const losers = await Promise.all(_conflicts.map((rev) => this.local.get(id, { rev })));
    // As finished revisions: if a batch has a conflict and then a write of the same document, PouchDB stores a leaf without content.
    const docs = [choose([winner, ...losers]), ...losers.map(({ _id, _rev }) => ({ _id, _rev, _deleted: true }))].map((doc) => {
      const [start, ids] = [parseInt(doc._rev) + 1, [randomUUID().replaceAll('-', ''), doc._rev.split('-')[1]]];
      return { ...doc, _rev: `${start}-${ids[0]}`, _revisions: { start, ids } };
    });
    await this.local.bulkDocs(docs, { new_edits: false });
  }
}

class PackageDevice {
  constructor(user) {
    Object.assign(this, { user, name: `${user}'s package` });
    this.gate = connect({ url: input.urls[0], user, PouchDB: PouchDB.defaults({ adapter: 'memory' }), prefix: randomUUID(), getToken: () => input.tokens[user] });
    this.db = this.gate.database('jobs', { tenant: input.tenant });
    this.local = this.db.local;
  }

  goOnline() { this.gate.resume(); }
  goOffline() { this.gate.pause(); }
  pull() {}
  resolve(id, choose) { return this.db.resolve(id, choose); }
}

// The package has no option for its own fetch, so its devices are told apart by their tokens.
globalThis.fetch = (url, options) => {
  const device = options?.signal && devices.find((d) => d.gate && options.headers?.authorization === `Bearer ${input.tokens[d.user]}`);
  return device ? throughNetwork(device, plainFetch, url, options) : plainFetch(url, options);
};

const devices = [
  new StockDevice('boss'), new StockDevice('ann'), new StockDevice('bob'), new PackageDevice('ann'), new PackageDevice('bob'),
];

const describe = (doc) => `${doc._rev?.slice(0, 9)} [${doc._deleted ? 'deleted' : valuesOf(doc)}]`;
let values = 0;

/** Returns a document with one change, which kind chooses. */
function changed(doc, kind, which) {
  const value = (field) => `${field}${values++}`;
  const without = (list) => list.filter((item) => item !== pick(list, () => which));
  const field = kind < 0.1 ? pick(singles, () => which) : pick(['status', 'place'], () => which);
  if (kind < 0.5) return { ...doc, [field]: value(field) };
  if (kind < 0.62) return { ...doc, tags: [...(doc.tags ?? []), value('tag')] };
  if (kind < 0.67) return { ...doc, tags: without(doc.tags ?? []), status: value('status') };
  if (kind < 0.79) return { ...doc, notes: `${doc.notes ?? ''}${value('note')}\n` };
  const files = Object.entries(doc._attachments ?? {});
  if (kind < 0.84) return { ...doc, _attachments: Object.fromEntries(without(files)), place: value('place') };
  if (kind >= 0.93 && doc._rev) return { _id: doc._id, _rev: doc._rev, _deleted: true };
  const name = value('file');
  return { ...doc, _attachments: { ...doc._attachments, [name]: { content_type: 'text/plain', data: btoa(name) } } };
}

/** A pull may have replaced the parent meanwhile. PouchDB says 412 for a stub that is gone. */
const ifOvertaken = (error) => ([404, 409, 412].includes(error.status) ? undefined : Promise.reject(error));

/** Changes a document on a device, or creates it if the device has none. */
async function edit(device, id, draw = random) {
  const [kind, which] = [draw(), draw()];
  const parent = await device.local.get(id).catch(ifMissing);
  const doc = changed(parent ?? { _id: id }, kind, which);
  const stored = await device.local.put(structuredClone(doc)).catch(ifOvertaken);
  if (!stored) return;
  ledger.noteEdit(device.user, parent, doc);
  trace.push(`${id}: ${device.name} made ${describe({ ...doc, _rev: stored.rev })} of ${parent?._rev.slice(0, 9)}`);
}

/** Resolves conflicts as apps do: it edits the winner, and deletes the others. */
async function resolveConflicts(device) {
  for (const { id, doc: { _conflicts } } of (await device.local.allDocs({ include_docs: true, conflicts: true })).rows) {
    if (!_conflicts) continue;
    let choice;
    await device.resolve(id, ([winner, ...losers]) => {
      for (const loser of losers) ledger.noteDiscarded(device.user, loser);
      trace.push(`${id}: ${device.name} chose ${describe(winner)} over ${losers.map(describe)}`);
      choice = [winner, changed(winner, 0.3, 0)];
      return structuredClone(choice[1]);
    }).then(() => choice && ledger.noteEdit(device.user, ...choice), ifOvertaken);
    counts.resolved++;
  }
}

let documents = 3;
// Most edits go to a few recent documents, so that they meet.
const someID = () => `job${Math.max(0, documents - 1 - Math.floor(random() ** 2 * 6))}`;

const steps = [
  [60, (device) => edit(device, someID())],
  [4, (device) => edit(device, `job${documents++}`)],
  [8, (device) => device.goOffline()],
  [10, (device) => device.goOnline()],
  [6, (device) => device.pull()],
  [4, resolveConflicts],
  [6, async (device) => { await device.pull(); await resolveConflicts(device); }],
].flatMap(([weight, step]) => Array(weight).fill(step));

const read = async (user, below) => (await call('GET', input.urls[1] + path + below, { token: input.tokens[user], want: 200 })).body;
const contentOf = ({ _id, _rev, _attachments = {}, ...fields }) => ({ ...fields, files: Object.keys(_attachments).sort() });
const contentsOf = ({ rows }) => new Map(rows.map(({ id, doc }) => [id, contentOf(doc)]));

async function differences() {
  const found = [];
  const onServer = contentsOf((await call('GET', `${source}/_all_docs?include_docs=true&conflicts=true`, { token: input.root, want: 200 })).body);
  for (const id of onServer.keys()) if (id.startsWith('_design/')) onServer.delete(id);
  for (const device of devices) {
    const held = contentsOf(await device.local.allDocs({ include_docs: true, conflicts: true, startkey: 'job' }));
    for (const id of new Set([...held.keys(), ...onServer.keys()])) {
      const [mine, theirs] = [held.get(id), onServer.get(id)];
      if (!isDeepStrictEqual(mine, theirs) || mine._conflicts) found.push(`${device.name} has ${JSON.stringify(mine)}, and the server has ${id} as ${JSON.stringify(theirs)}`);
      for (const name of mine?.files ?? []) if (String(await device.local.getAttachment(id, name)) !== name) found.push(`${device.name} has other bytes in ${name} of ${id}`);
    }
  }
  return found;
}

async function judgeServer() {
  const histories = new Map();
  for (const { id } of (await call('GET', `${source}/_changes`, { token: input.root, want: 200 })).body.results) {
    if (id.startsWith('job')) histories.set(id, (await read('boss', `/_history/${id}?limit=200`)).rows.reverse());
  }
  const refusals = {};
  for (const user of Object.keys(input.tokens)) refusals[user] = (await read(user, '/_refused')).rows;
  const facts = [
    ...[...histories].flatMap(([id, rows]) => rows.map(({ rev, doc, deleted, by }) => `${id}: the server has ${describe({ ...doc, _rev: rev, _deleted: deleted })} by ${by}`)),
    ...Object.entries(refusals).flatMap(([user, rows]) => rows.map(({ id, rev, reason }) => `${id}: ${rev} of ${user} is refused: ${reason}`)),
  ];
  return { wrong: ledger.judge(histories, refusals), facts };
}

/** Brings every device online, and waits until all is right. Only their live syncs can make it so. */
async function checkWhenQuiet() {
  disturbing = false;
  await Promise.all(pushedEdits);
  for (const device of devices) device.goOnline();
  let [wrong, facts, earlier] = [[], [], []];
  await until('sync is quiet', async () => {
    await pause(150);
    const sequences = await Promise.all(devices.map(async (device) => (await device.local.info()).update_seq));
    const still = isDeepStrictEqual(sequences, earlier);
    earlier = sequences;
    if (!still) return false;
    ({ wrong, facts } = await judgeServer());
    return wrong.push(...(await differences())) === 0;
  }, 45_000).catch((error) => problems.push(...wrong, `${error} ${error.cause ?? ''}`));
  if (problems.length === 0) return;
  const [id] = problems[0].match(/job\d+/) ?? [];
  await done({ counts, problems: problems.slice(0, 30), trace: [...trace, ...facts].filter((line) => line.startsWith(`${id}:`)).join('\n') });
}

for (let round = 0; round < input.rounds; round++) {
  disturbing = true;
  for (let n = 1; n <= 120; n++) {
    await pick(steps)(pick(devices));
    await pause(random() * 20);
    if (n % 30 === 0) {
      counts.compactions++;
      await call('POST', `${source}/_compact`, { token: input.root, body: {}, want: 202 });
      await ask({});
    } else if (n === 100 && round % 2 === 0) {
      counts.kills++;
      await ask({ kill: pick([0, 1]) });
    }
  }
  await checkWhenQuiet();
  await ask({});
}
await done({ counts, problems, trace: '' });
