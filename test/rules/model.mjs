// Takes seeded random steps with real PouchDBs, and now and then lets sync go quiet and checks everything.
// The seed fixes the steps. It does not fix how they interleave with the syncs that run meanwhile.
import { createHash } from 'node:crypto';
import { setTimeout as pause } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { PouchDB, call, done, input, local, receive, send, surviveRestarts, until } from '../harness/pouch.mjs';
import { Ledger, ruleSets, selects } from './model_ledger.mjs';

let draws = 0;
const random = () => createHash('sha256').update(`${input.seed} ${draws++}`).digest().readUInt32BE() / 2 ** 32;
const pick = (list) => list[Math.floor(random() * list.length)];

const users = Object.keys(input.tokens);
const members = users.filter((user) => user !== 'boss');
const groups = ['north', 'south'];
const path = `/t/${input.tenant}/jobs`;
const store = `${input.urls[0]}/__couchdb`;
let sourceName = input.source;
const source = () => `${store}/${encodeURIComponent(sourceName)}`;
const asRoot = (method, url, body, want = [200, 201, 202, 204]) => call(method, url, { token: input.root, body, want });
const ledger = new Ledger(users);
const { counts, problems } = ledger;

surviveRestarts();

/** Has the test kill an instance, back up or restore, or just lets it know that we are alive. */
async function ask(request) {
  await send(request);
  return receive();
}

/** For each user, a promise that their pushes so far have ended. */
const pushes = new Map();

/** A fetch that spreads a user's requests over both instances, and shows the ledger each reply. */
function fetchAs({ user, name }) {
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
    if (options.body && !url.includes('/_local/')) ledger.noteRequest(name, url, options.body, body.toString());
    return new response.constructor(body, response);
  };
}

class Device {
  local = local();

  constructor(user, subset) {
    Object.assign(this, { user, subset, name: subset ? `${user}'s ${subset}` : user });
    this.url = input.urls[0] + path + (subset ? `/_subset/${subset}` : '');
    this.remote = new PouchDB(this.url, { fetch: fetchAs(this), skip_setup: true });
  }

  async choose() {
    if (!this.subset) return;
    this.choice = { ...(random() < 0.5 && { mine: {} }), groups: { names: [...groups, 'none'].filter(() => random() < 0.5) } };
    await call('PUT', `${this.url}/_select`, { token: input.tokens[this.user], body: this.choice, want: [200, 201] });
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
}

const devices = [...users, 'ann'].map((user) => new Device(user));
const subsets = [new Device('boss', 'phone'), new Device('ann', 'phone'), new Device('ann', 'tablet')];
const boss = devices[users.indexOf('boss')];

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
  // Moves make chains and circles.
  return { ...doc, ...fields, parent: pick(['', pick(ledger.existing.slice(-8)) ?? '']) };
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
  ledger.noteEdit(device.user, doc);
  // A pull may have replaced the parent, and a plain write may be refused. PouchDB says 412 for a stub that is gone.
  await db.put(doc).catch((error) => [403, 409, 412].includes(error.status) || Promise.reject(error));
}

/** Writes as the owner, who may read all of it under each set of rules. */
async function writeAsBoss(db, fields) {
  const doc = { author: 'user_boss', assignee: 'nobody', group: 'none', parent: '', forbidden: false, ...fields, text: ledger.newSecret() };
  ledger.noteEdit('boss', doc);
  return { ...doc, _rev: (await db.put(doc)).rev };
}

let chained = 0;
const newChain = () => [0, 1, 2].map(() => `chain${chained++}`);

/** Pushes a comment, its issue and their project, in that order, one at a time. */
async function pushChildrenFirst() {
  const ids = newChain();
  boss.goOffline();
  for (const [i, _id] of ids.entries()) await writeAsBoss(boss.local, { _id, ...(i < 2 ? { parent: ids[i + 1] } : { assignee: `user_${pick(members)}` }) });
  await boss.local.replicate.to(boss.remote, { doc_ids: ids, batch_size: 1 });
  const { rows } = await boss.remote.allDocs({ keys: ids });
  if (rows.some((row) => row.error)) problems.push(`${ids} have not all arrived: ${JSON.stringify(rows)}`);
}

/** Takes a project from a member or deletes it, and at once writes its comment. The ledger knows that they must not get that. */
async function writeAfterALoss() {
  const [project, issue, comment] = newChain();
  const given = await writeAsBoss(boss.remote, { _id: project, assignee: `user_${pick(members)}` });
  await writeAsBoss(boss.remote, { _id: issue, parent: project });
  const first = await writeAsBoss(boss.remote, { _id: comment, parent: issue });
  const deletes = random() < 0.5;
  await writeAsBoss(boss.remote, { ...given, ...(deletes ? { _deleted: true } : { assignee: 'nobody' }) });
  ledger.noteReplaced(project);
  await writeAsBoss(boss.remote, first);
  if (deletes) await writeAsBoss(boss.remote, { _id: project });
}

/** Edits merge, so a conflict has to be written past couchgate. */
async function addConflict() {
  const id = pick(ledger.existing.slice(-8));
  const doc = { ...reassign({ _id: id }), author: 'user_boss', forbidden: false, text: ledger.newSecret() };
  doc._rev = `1-${createHash('sha256').update(doc.text).digest('hex').slice(0, 32)}`;
  ledger.noteEdit('root', doc);
  await asRoot('POST', `${source()}/_bulk_docs`, { docs: [doc], new_edits: false });
}

/** Deletes the databases of one kind that are kept beside the source, and says how many there were. */
async function deleteBeside(kind) {
  const names = (await asRoot('GET', `${store}/_all_dbs`)).body.filter((name) => name.startsWith(`${sourceName.split('$')[0]}$$$`) && name.includes(`$${kind}`));
  for (const name of names) await asRoot('DELETE', `${store}/${encodeURIComponent(name)}`, undefined, [200, 202, 404]);
  return names.length;
}

/** Reads in the ways that a sync does not. The ledger judges the replies. */
async function probe(device) {
  const id = someID();
  await device.remote.allDocs({ include_docs: true });
  await device.remote.get(id, { open_revs: 'all' }).catch(ifMissing);
  await device.remote.getAttachment(id, 'file.txt').catch(ifMissing);
  if (input.pauses) return; // Mango would need a new database.
  await device.remote.fetch('_find', { method: 'POST', body: '{"selector":{},"limit":1000}', headers: new Map([['content-type', 'application/json']]) });
}

async function setMembership(user, membership) {
  await ledger.changeAccess({ [user]: membership }, () =>
    call('PUT', `${pick(input.urls)}/__tenants/${input.tenant}/members/user_${user}`, { token: input.root, body: membership, want: 200 }));
}

/** Runs work while some devices are offline, and then defines their subsets again. */
async function whileAway(away, work) {
  for (const device of away) device.goOffline();
  await Promise.all(away.map((device) => pushes.get(device.user)));
  await work();
  for (const device of away) await device.choose();
}

/** The user's devices come back with made-up revisions that the server has forgotten. */
const removeAndAddAgain = (user) => whileAway(devices.filter((device) => device.user === user), async () => {
  await asRoot('DELETE', `${pick(input.urls)}/__tenants/${input.tenant}/members/user_${user}`);
  await setMembership(user, { role: 'member', groups: [] });
});

const endSubset = (device) => whileAway([device], async () => {
  await edit(device, device.local, false);
  await call('DELETE', device.url, { token: input.tokens[device.user], want: [200, 204] });
  await call('GET', device.url.replace(input.urls[0], input.urls[1]), { token: input.tokens[device.user], want: 410 });
});

/** CouchDB makes no database while a node hangs, so each user is first refused once, and the history is begun. */
async function pauseNode() {
  const body = { docs: [{ _id: 'refused', _rev: '1-a', forbidden: true }], new_edits: false };
  for (const user of users) await call('POST', `${input.urls[0]}${path}/_bulk_docs`, { token: input.tokens[user], body, want: 201 });
  await writeAsBoss(boss.remote, await writeAsBoss(boss.remote, { _id: newChain()[0] }));
  await ask({ pause: true });
}

async function setRules(rules) {
  counts.rules++;
  // An instance does not put rules in force that were in force earlier, so each set differs.
  await ledger.changeAccess({ rules }, () => ask({ rules: `${rules.yaml}  version${counts.rules}: "true"\n`, kill: pick([0, 1]) }));
}

const steps = [
  [12, (device) => edit(device, device.local, true)],
  [45, (device) => edit(device, device.local, false)],
  [12, (device) => edit(device, device.remote, random() < 0.3)],
  [6, (device) => device.goOffline()],
  [8, (device) => device.goOnline()],
  [4, probe],
  [6, () => pick(subsets).choose()],
  [2, addConflict],
  [4, () => setMembership(pick(members), { role: pick(['member', 'member', 'member', 'viewer', 'admin']) })],
  [5, () => setMembership(pick(members), { groups: groups.filter(() => random() < 0.4) })],
  [1, async (device) => {
    await edit(device, device.local, false);
    await pause(random() * 40); // The kill is meant to fall among the requests of that edit's sync.
    counts.kills++;
    await ask({ kill: pick([0, 1]) });
  }],
].flatMap(([weight, step]) => Array(weight).fill(step));

/** Every leaf in the tenant's database, by document, with the winner first. */
async function readSource() {
  const { body: changes } = await call('GET', `${source()}/_changes?style=all_docs&include_docs=true`, { token: input.root, want: 200 });
  const docs = changes.results.flatMap((row) => row.changes.map(({ rev }) => ({ id: row.id, rev })));
  const { body: found } = await call('POST', `${source()}/_bulk_get?revs=true`, { token: input.root, body: { docs }, want: 200 });
  const leaves = new Map(changes.results.map((row) => [row.id, []]));
  const winners = new Set(changes.results.map((row) => row.id + row.doc._rev));
  for (const { id, docs: [{ ok }] } of found.results) leaves.get(id)[winners.has(id + ok._rev) ? 'unshift' : 'push'](ok);
  return leaves;
}

/** What a user can tell of a document. Revisions are left out, because a stand-in has its own. */
function contentOf([winner, ...losers]) {
  const content = (doc) => JSON.stringify([doc.text, doc.assignee, doc.group, doc.parent, doc.fileText, Object.keys(doc._attachments ?? {})]);
  return winner ? [content(winner), ...losers.map(content).sort()] : [];
}

async function differences(device, inSource) {
  const found = [];
  for (const id of new Set([...inSource.keys(), ...(await device.local.allDocs()).rows.map((row) => row.id)])) {
    const readable = ledger.readable(device.user, id, inSource);
    const isOutside = readable.length > 0 && !selects(device.choice, device.user, readable[0]);
    const want = contentOf(isOutside ? [] : readable);
    counts.outsideSubset += Number(isOutside);
    const held = await leavesOf(device.local, id);
    if (!isDeepStrictEqual(contentOf(held), want)) found.push(`${device.name} holds ${id} as [${contentOf(held)}], and should hold [${want}]`);
    if (!held[0]?._attachments || found.length > 0) continue;
    // A pull asks for the winner's attachment whichever revision it is storing, so a device can end with another
    // revision's, on any server. What the user is served is always checked, and what they hold if there has been only one.
    const file = await (await fetch(`${source()}/${id}/file.txt`, { headers: { authorization: `Bearer ${input.root}` } })).text();
    for (const db of ledger.filesOf(id).size === 1 ? [device.remote, device.local] : [device.remote]) {
      const text = String(await db.getAttachment(id, 'file.txt'));
      if (text !== file) found.push(`${device.user} gets ${text} as the attachment of ${id} from ${db.adapter}, and should get ${file}`);
    }
  }
  return found;
}

async function allDifferences(inSource) {
  const found = [];
  for (const device of devices) found.push(...(await differences(device, inSource)));
  if (found.length === 0) ledger.noteQuiet(inSource);
  return found;
}

/** Brings every device online, and waits until check finds nothing wrong. Only their live syncs can make it so. */
async function checkWhenQuiet(check = allDifferences) {
  await ask({});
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
    wrong = await check(inSource);
    return wrong.length === 0 || problems.length > 0;
  }, 45_000).catch((error) => problems.push(...(wrong ?? []), `${error} ${error.cause ?? ''}`));
  await finishIfWrong();
  await ask({});
}

/** Has the server lose something. Each device must then keep what it holds, unless the server has it, and offer it back. */
async function checkRecoveryFrom(loss) {
  const held = [];
  for (const device of devices) {
    const { rows } = await device.local.allDocs({ include_docs: true, conflicts: true });
    held.push(...rows.filter(({ doc }) => !doc._conflicts).map(({ doc }) => ({ device, id: doc._id, text: doc.text })));
    device.goOffline();
  }
  const inConflict = new Set([...(await readSource())].filter(([, leaves]) => leaves.length > 1).map(([id]) => id));
  ledger.noteRestore();
  await loss();
  for (const device of devices) {
    await device.local.sync(device.remote);
    await ask({});
  }
  await checkWhenQuiet(async (inSource) => {
    const wrong = [];
    const kept = await Promise.all(users.map((user) => call('GET', `${input.urls[1]}${path}/_refused`, { token: input.tokens[user], want: 200 })));
    for (const { device, id, text } of held) {
      const has = (leaves) => leaves?.some((leaf) => leaf.text === text);
      // Two branches that are pushed back merge, and then one's text is in the history.
      if (has(inSource.get(id)) || (inConflict.has(id) && inSource.has(id))) continue;
      if (!has(await leavesOf(device.local, id))) wrong.push(`${device.name} has lost ${text} of ${id} with the server`);
      else if (has(kept.flatMap(({ body }) => body.rows.map((row) => row.doc ?? {})))) counts.keptInRecovery++;
      else wrong.push(`${text} of ${id} is only with ${device.name}`);
    }
    return wrong;
  });
}

async function finishIfWrong() {
  if (problems.length > 0) await done({ counts, problems: problems.slice(0, 20), trace: ledger.explain() });
}

// The devices begin before the app has any rule.
for (const device of devices) device.goOnline();
for (const device of [...devices, ...devices]) await edit(device, device.local, true);
await checkWhenQuiet();

// Each set of rules has its turn, and then they come at random.
const stepsPerRound = 20;
for (let round = 0; round * stepsPerRound < input.steps; round++) {
  const rules = ruleSets[input.firstRules + round] ?? pick(ruleSets);
  for (let n = 0; n < stepsPerRound; n++) {
    if (n === (round === 0 ? 0 : 5)) await setRules(rules);
    if (n === 0 && round === 0) await whileAway(subsets, () => devices.push(...subsets));
    if (n === 2 && round === 0 && input.pauses) await pauseNode();
    if (n === 2 && round % 2 === 1) await removeAndAddAgain(members[(round >> 1) % members.length]);
    if (n === 8) await endSubset(pick(subsets));
    if (n === 10 && rules.relations) await pushChildrenFirst();
    if ((n === 12 || n === 17) && rules.relations) await writeAfterALoss();
    if (n === 15 && input.losses) {
      await probe(pick(devices));
      counts.deletedCopies += await deleteBeside('query-');
      if (round % 4 === 2) await whileAway(devices, () => deleteBeside('index$'));
    }
    await pick(steps)(pick(devices));
    await pause(random() * 20);
    await finishIfWrong();
    await ask({});
  }
  await checkWhenQuiet();
}

if (input.losses) {
  await setRules(ruleSets[0]);
  await checkWhenQuiet();
  await ask({ backup: true });
  for (let n = 0; n < 12; n++) {
    const device = pick(devices);
    await edit(device, device.local, n % 2 === 0);
  }
  await checkWhenQuiet();
  await checkRecoveryFrom(async () => (sourceName = await ask({ restore: true })));
  await checkRecoveryFrom(() => asRoot('DELETE', source()));
}
await done({ counts, problems, trace: '' });
