// Takes seeded random steps with real PouchDBs, and now and then lets sync go quiet and checks everything.
// The seed fixes the steps. It does not fix how they interleave with the syncs that run meanwhile.
import { createHash } from 'node:crypto';
import { setTimeout as pause } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { PouchDB, call, done, input, local, receive, send, surviveRestarts, until } from '../harness/pouch.mjs';
import { Ledger, ruleSets } from './model_ledger.mjs';

let draws = 0;
const random = () => createHash('sha256').update(`${input.seed} ${draws++}`).digest().readUInt32BE() / 2 ** 32;
const pick = (list) => list[Math.floor(random() * list.length)];

const users = Object.keys(input.tokens);
const members = users.filter((user) => user !== 'boss');
const groups = ['north', 'south'];
const path = `/t/${input.tenant}/jobs`;
const source = `${input.urls[0]}/__couchdb/${encodeURIComponent(input.source)}`;
const ledger = new Ledger(users);
const { counts, problems } = ledger;

surviveRestarts();

/** Has the test kill and restart an instance, or just lets it know that we are alive. */
async function ask(request) {
  await send(request);
  await receive();
}

/** For each user, a promise that their pushes so far have ended. */
const pushes = new Map();

/** A fetch that spreads a user's requests over both instances, and shows the ledger each reply. */
function fetchAs(user) {
  let requests = 0;
  return async (url, options = {}) => {
    const headers = { ...Object.fromEntries(options.headers ?? []), authorization: `Bearer ${input.tokens[user]}` };
    // Runs of three, so that a sync's requests meet both the same instance and the other.
    const instance = input.urls[Math.floor(requests++ / 3) % 2];
    const fetching = PouchDB.fetch(url.replace(input.urls[0], instance), { ...options, headers });
    if (url.includes('/_bulk_docs')) pushes.set(user, Promise.allSettled([pushes.get(user), fetching]).then(() => {}));
    const response = await fetching;
    const body = await response.buffer();
    ledger.noteReply(user, url, body.toString());
    if (url.includes('/_bulk_docs') && response.ok) ledger.notePush(user, JSON.parse(options.body), JSON.parse(body));
    if (options.body && !url.includes('/_local/')) ledger.noteRequest(user, url, options.body, body.toString());
    return new response.constructor(body, response);
  };
}

class Device {
  local = local();

  constructor(user) {
    this.user = user;
    this.remote = new PouchDB(input.urls[0] + path, { fetch: fetchAs(user), skip_setup: true });
  }

  goOnline() {
    if (this.sync) return;
    const sync = (this.sync = this.local.sync(this.remote, { live: true, retry: true, back_off_function: () => 100 }));
    sync.on('error', (error) => sync === this.sync && problems.push(`the sync of ${this.user} ended: ${JSON.stringify(error)} ${error}`));
  }

  goOffline() {
    this.sync?.cancel();
    this.sync = undefined;
  }
}

const devices = [...users, 'ann'].map((user) => new Device(user));

const ifMissing = (error) => (error.status === 404 ? null : Promise.reject(error));

/** A document's live leaves, the winner first. It is empty if there is no such document. */
async function leavesOf(db, id) {
  const winner = await db.get(id, { conflicts: true }).catch(ifMissing);
  if (!winner) return [];
  const { _conflicts: losers = [], ...doc } = winner;
  return [doc, ...(await Promise.all(losers.map((rev) => db.get(id, { rev }))))];
}

// Each document can only ever go to one member and one group, so that much stays hidden from the others.
function reassign(doc) {
  const n = Number(doc._id.slice(3));
  const fields = { assignee: pick([`user_${members[n % members.length]}`, 'nobody']), group: pick([groups[n % 2], 'none', 'none']) };
  return { ...doc, ...fields };
}

let documents = 0;
// Most edits go to a few recent documents, which is what makes conflicts.
const someID = () => `job${Math.max(0, documents - 1 - Math.floor(random() ** 2 * 10))}`;

/** Makes one edit in a device's own database, or with plain requests in its remote one. */
async function edit(device, db, create) {
  const id = create ? `job${documents++}` : someID();
  const [kind, forbidden, choice] = [random(), random() < 0.12, random()];
  const reassigned = reassign({ _id: id });
  const leaves = await leavesOf(db, id);
  const parent = kind < 0.15 ? leaves[Math.floor(choice * leaves.length)] : leaves[0];
  let doc = { ...(parent ?? { ...reassigned, author: `user_${device.user}` }), text: ledger.newSecret(), forbidden };
  if (parent && kind < 0.15) doc = { _id: id, _rev: parent._rev, _deleted: true };
  else if (kind < 0.5) doc = { ...doc, ...reassigned };
  else if (kind < 0.7) {
    doc.fileText = ledger.newSecret();
    doc._attachments = { 'file.txt': { content_type: 'application/octet-stream', data: btoa(doc.fileText) } };
  }
  // The ledger must know of the edit before any reply can carry it.
  const entry = ledger.noteEdit(device.user, doc);
  try {
    ledger.noteRevision(entry, (await db.put(doc)).rev, db === device.remote);
  } catch (error) {
    // A pull may have replaced the parent, and a plain write may be refused. PouchDB says 412 for a stub that is gone.
    if (![403, 409, 412].includes(error.status)) throw error;
    ledger.dropEdit(entry);
  }
}

/** Reads in the ways that a sync does not. The ledger judges the replies. */
async function probe(device) {
  const id = someID();
  await device.remote.allDocs({ include_docs: true });
  await device.remote.get(id, { open_revs: 'all' }).catch(ifMissing);
  await device.remote.getAttachment(id, 'file.txt').catch(ifMissing);
  await device.remote.fetch('_find', { method: 'POST', body: '{"selector":{},"limit":1000}', headers: new Map([['content-type', 'application/json']]) });
}

async function setMembership(user, membership) {
  await ledger.changeAccess({ [user]: membership }, () =>
    call('PUT', `${pick(input.urls)}/__tenants/${input.tenant}/members/user_${user}`, { token: input.root, body: membership, want: 200 }));
}

const refusalsOf = async (user) => (await call('GET', `${input.urls[1]}${path}/_refused`, { token: input.tokens[user], want: 200 })).body.rows;
/** Refused edits that were kept until their user was removed. */
const erasedRefusals = [];

/** Removal erases the user's copy, so their devices come back with made-up revisions that the new copy has never seen. */
async function removeAndAddAgain(user) {
  const copies = async () => (await call('GET', `${input.urls[0]}/__couchdb/_all_dbs`, { token: input.root, want: 200 })).body
    .filter((name) => name.startsWith(input.source.split('$')[0] + '$$$') && name.includes('$copy$')).length;
  for (const device of devices) if (device.user === user) device.goOffline();
  await pushes.get(user);
  erasedRefusals.push(...(await refusalsOf(user)));
  const before = await copies();
  await call('DELETE', `${pick(input.urls)}/__tenants/${input.tenant}/members/user_${user}`, { token: input.root, want: [200, 204] });
  await until('the copy is erased', async () => (await copies()) < before);
  await setMembership(user, { role: 'member', groups: [] });
}

async function setRules(rules) {
  counts.rules++;
  await ledger.changeAccess({ rules }, () => ask({ rules: rules.yaml, kill: pick([0, 1]) }));
}

const steps = [
  [12, (device) => edit(device, device.local, true)],
  [45, (device) => edit(device, device.local, false)],
  [12, (device) => edit(device, device.remote, random() < 0.3)],
  [6, (device) => device.goOffline()],
  [8, (device) => device.goOnline()],
  [4, probe],
  [4, () => setMembership(pick(members), { role: pick(['member', 'member', 'member', 'viewer', 'admin']) })],
  [5, () => setMembership(pick(members), { groups: groups.filter(() => random() < 0.4) })],
  [2, async (device) => {
    await edit(device, device.local, false);
    await pause(random() * 40); // The kill is meant to fall among the requests of that edit's sync.
    counts.kills++;
    await ask({ kill: pick([0, 1]) });
  }],
].flatMap(([weight, step]) => Array(weight).fill(step));

/** Every leaf in the tenant's database, by document, with the winner first. */
async function readSource() {
  const { body: changes } = await call('GET', `${source}/_changes?style=all_docs&include_docs=true`, { token: input.root, want: 200 });
  const docs = changes.results.flatMap((row) => row.changes.map(({ rev }) => ({ id: row.id, rev })));
  const { body: found } = await call('POST', `${source}/_bulk_get?revs=true`, { token: input.root, body: { docs }, want: 200 });
  const leaves = new Map(changes.results.map((row) => [row.id, []]));
  const winners = new Set(changes.results.map((row) => row.id + row.doc._rev));
  for (const { id, docs: [{ ok }] } of found.results) leaves.get(id)[winners.has(id + ok._rev) ? 'unshift' : 'push'](ok);
  return leaves;
}

/** What a user can tell of a document. Revisions are left out, because a stand-in has its own. */
function contentOf([winner, ...losers]) {
  const content = (doc) => JSON.stringify([doc.text, doc.assignee, doc.group, doc.fileText, Object.keys(doc._attachments ?? {})]);
  return winner ? [content(winner), ...losers.map(content).sort()] : [];
}

async function differences(device, inSource) {
  const found = [];
  for (let n = 0; n < documents; n++) {
    const id = `job${n}`;
    const live = (inSource.get(id) ?? []).filter((leaf) => !leaf._deleted);
    const want = contentOf(live.length > 0 && ledger.mayRead(device.user, live[0]) ? live.filter((leaf) => ledger.mayRead(device.user, leaf)) : []);
    const held = await leavesOf(device.local, id);
    if (!isDeepStrictEqual(contentOf(held), want)) found.push(`${device.user} holds ${id} as [${contentOf(held)}], and should hold [${want}]`);
    if (!held[0]?._attachments || found.length > 0) continue;
    // A pull asks for the winner's attachment whichever revision it is storing, so a device can end with another
    // revision's, on any server. What the user is served is always checked, and what they hold if there has been only one.
    const file = await (await fetch(`${source}/${id}/file.txt`, { headers: { authorization: `Bearer ${input.root}` } })).text();
    for (const db of ledger.filesOf(id).size === 1 ? [device.remote, device.local] : [device.remote]) {
      const text = String(await db.getAttachment(id, 'file.txt'));
      if (text !== file) found.push(`${device.user} gets ${text} as the attachment of ${id} from ${db.adapter}, and should get ${file}`);
    }
  }
  return found;
}

/** Brings every device online, and waits until all is right and stays so. Only their live syncs can make it so. */
async function checkWhenQuiet() {
  for (const device of devices) device.goOnline();
  let wrong;
  let earlier;
  await until('sync is quiet', async () => {
    await pause(150);
    const sequences = await Promise.all(devices.map(async (device) => (await device.local.info()).update_seq));
    const still = isDeepStrictEqual(sequences, earlier);
    earlier = sequences;
    if (!still) return problems.length > 0;
    const inSource = await readSource();
    ledger.judgeSource(inSource);
    wrong = ledger.lostEdits(inSource, [erasedRefusals, ...(await Promise.all(users.map(refusalsOf)))].flat());
    for (const device of devices) wrong.push(...(await differences(device, inSource)));
    if (wrong.length === 0) ledger.noteQuiet(inSource);
    return wrong.length === 0 || problems.length > 0;
  }, 45_000).catch((error) => problems.push(...(wrong ?? []), `${error} ${error.cause ?? ''}`));
}

async function finishIfWrong() {
  if (problems.length > 0) await done({ counts, problems: problems.slice(0, 20), trace: ledger.explain() });
}

// The devices begin before the app has any rule.
for (const device of devices) device.goOnline();
for (const device of [...devices, ...devices]) await edit(device, device.local, true);
await checkWhenQuiet();

// Each set of rules has its turn, and then they come at random.
const stepsPerRound = 40;
for (let round = 0; round * stepsPerRound < input.steps; round++) {
  for (let n = 0; n < stepsPerRound; n++) {
    if (n === (round === 0 ? 0 : stepsPerRound / 2)) await setRules(ruleSets[round] ?? pick(ruleSets));
    if (n === 10 && round % 2 === 1) await removeAndAddAgain(members[(round >> 1) % members.length]);
    await pick(steps)(pick(devices));
    await pause(random() * 20);
    await finishIfWrong();
  }
  await ask({});
  await checkWhenQuiet();
  await finishIfWrong();
  await ask({});
}
await done({ counts, problems, trace: '' });
