// A shared checklist. The page shows only what is in the local databases, and the client package fills them.
import { database, localPrefix, server } from './config.js';
import { forgetUser, getToken, knownNames, remember, remembered, signIn, userId, userName } from './session.js';
import * as view from './view.js';
/** @import * as Client from 'couchgate-client' */

/** @type {Client.Gate<PouchDB.Database<any>>} */
let gate;
/** @type {Map<string, Client.Database<PouchDB.Database<any>>>} Each team's items. They all sync, over one connection. */
const lists = new Map();
/** @type {Map<string | undefined, string>} The names of teams, which outlast their loss. */
const teamNames = new Map();
/** @type {Client.Team | undefined} The team that is open. */
let team;
/** @type {(() => void) | undefined} Ends the watch of that team's items. */
let stopWatching;
/** @type {Promise<unknown>} */
let lastTurn = Promise.resolve();

const me = `user_${userId}`;
const openList = () => lists.get(team?._id ?? '');
const needsServer = (/** @type {string} */ what) => new Error(`${what} needs the server. Turn off “Work offline” first.`);
const invitation = () => new URLSearchParams(location.hash.slice(1)).get('invite');

/** @param {() => Promise<unknown>} work Items are read and written one job at a time, so that none overtakes another. */
function inTurn(work) {
  lastTurn = lastTurn.then(work)
    .catch((error) => (error.status === 409 ? work() : Promise.reject(error))) // The sync wrote between the job's read and its write.
    .catch((error) => view.notify(error.message));
}

async function start() {
  /** @type {typeof Client} With a bundler, this is `import { connect } from 'couchgate-client'`. */
  const { connect } = await import(`${server}/__client/couchgate.js`);
  gate = connect({ url: server, PouchDB, user: userId, getToken, prefix: localPrefix, deviceName: 'Checklist demo' });
  if (remembered().offline) gate.pause();
  gate.on('refused', onRefused);
  gate.on('lost', onLost);
  gate.on('closed', ({ wiped }) => (wiped ? forgetUser() : location.reload()));
  gate.teams.on('status', drawSync);
  gate.teams.on('status', ({ state }) => state === 'synced' && drawMembers()); // Only the server knows their names.
  gate.teams.watch({}, drawTeams);

  view.showApp(userName, { addItem, addTeam, invite, leave, signOut, workOffline });
  drawNotices();
  addEventListener('storage', drawNotices);
  addEventListener('hashchange', acceptInvitation);
  await acceptInvitation();
}

/** @param {boolean} offline */
async function workOffline(offline) {
  remember({ offline });
  if (offline) return gate.pause();
  gate.resume();
  await acceptInvitation();
}

/** @param {string} message It may be the last copy of what the user wrote, so it is stored until they dismiss it. */
function keepNotice(message) {
  remember({ notices: [...new Set([message, ...(remembered().notices ?? [])])] }); // Each of their tabs adds the same one.
  drawNotices();
}

function drawNotices() {
  view.showKeptNotices(remembered().notices ?? [], (dismissed) => {
    remember({ notices: remembered().notices?.filter((message) => message !== dismissed) });
    drawNotices();
  });
}

/** @param {Client.Refusal} refusal */
async function onRefused({ tenant, id, reason, doc }) {
  const list = lists.get(tenant ?? '');
  if (!doc._deleted) keepNotice(`That change was refused: ${reason}.${doc.text ? ` Your version was “${doc.text}”.` : ''}`);
  await list?.revert(id);
  if (!doc._deleted) return;
  // A deletion has no text, so the item is named once it is back.
  const item = await list?.local.get(id).catch(() => undefined);
  keepNotice(`Deleting ${item ? `“${item.text}”` : 'an item'} was refused: ${reason}.`);
}

/** @param {Client.Unsynced} lost The team's items are erased from the device once this returns. */
function onLost({ tenant, docs }) {
  const texts = docs.flatMap((doc) => doc.text ?? []);
  const unsaved = texts.length ? ` These changes of yours were not saved: ${texts.join(', ')}.` : '';
  keepNotice(`You are no longer in ${teamNames.get(tenant) ?? 'one of your teams'}.${unsaved}`);
}

async function drawTeams() {
  const teams = await gate.teams.list();
  for (const { _id, name } of teams) {
    teamNames.set(_id, name);
    if (lists.has(_id)) continue;
    const list = gate.database(database, { tenant: _id });
    lists.set(_id, list);
    list.on('status', ({ state }) => (state === 'lost' ? lists.delete(_id) : drawSync()));
  }
  const before = team;
  team = teams.find(({ _id }) => _id === sessionStorage.getItem('team')) ?? teams.find(({ metadata }) => metadata?.isPersonal);
  view.showTeams(teams, team, ownsTeam(), openTeam);
  if (team?._id !== before?._id) {
    view.clearTeam();
    watchItems();
  }
  drawSync();
  await drawMembers();
}

// A team that was made here has no userId until the server has heard of it.
const ownsTeam = () => (team?.userId ?? me) === me;

const drawSync = () => view.showSync([gate.teams.status, openList()?.status ?? { state: 'syncing' }]);

function watchItems() {
  const list = openList();
  /** @type {Map<string, Client.Doc>} */
  let drawn = new Map();
  stopWatching?.();
  stopWatching = list?.watch({ where: (doc) => doc._id.startsWith('checklist:') }, (docs) => {
    const before = drawn;
    drawn = new Map(docs.map((doc) => [doc._id, doc]));
    // A document that has not changed is the same object as before, so its row is left alone.
    const changed = docs.filter((doc) => doc !== before.get(doc._id));
    const removed = [...before.keys()].filter((id) => !drawn.has(id));
    view.showItems(changed, removed, {
      change: (id, fields) => inTurn(() => changeItem(list.local, id, fields)),
      remove: (id) => inTurn(() => removeItem(list.local, id)),
      history: (id) => (list.status.state === 'paused' ? Promise.reject(needsServer('The history')) : list.history(id)),
      restore: (id, rev) => list.restore(id, rev),
    });
  });
}

/**
 * @param {PouchDB.Database<any>} local
 * @param {string} id
 * @returns {Promise<Client.Doc | undefined>} Undefined if the item has been removed.
 */
async function readItem(local, id) {
  const { rows: [row] } = await local.allDocs({ keys: [id], include_docs: true, conflicts: true });
  return ('doc' in row && row.doc) || undefined;
}

/**
 * The item is read afresh, since its row may be a revision behind.
 * @param {PouchDB.Database<any>} local
 * @param {string} id
 * @param {object} fields
 */
async function changeItem(local, id, fields) {
  const item = await readItem(local, id);
  if (!item) throw new Error('That item has been removed.');
  await local.put({ ...item, ...fields });
}

/**
 * Until the server has merged them, an item can have several versions. All must go, or the next would take the winner's place.
 * @param {PouchDB.Database<any>} local
 * @param {string} id
 */
async function removeItem(local, id) {
  const item = await readItem(local, id);
  if (item) await local.bulkDocs([item._rev, ...(item._conflicts ?? [])].map((_rev) => ({ _id: id, _rev, _deleted: true })));
}

async function drawMembers() {
  const shown = team;
  if (!shown?.userIds || gate.teams.status.state === 'paused') return;
  const members = await gate.teams.members(shown._id).catch(() => null); // The sync state shows any trouble.
  if (members && shown === team) view.showMembers(members, ownsTeam() ? (member) => gate.teams.remove(shown._id, member) : undefined);
}

/** @param {string} id */
function openTeam(id) {
  sessionStorage.setItem('team', id);
  return drawTeams();
}

/** @param {string} text */
async function addItem(text) {
  // Ids that begin with the time keep the list in order.
  const _id = `checklist:${new Date().toISOString()}:${Math.random().toString(36).slice(2)}`;
  await openList()?.local.put({ _id, text, done: false, by: userName });
}

/** @param {string} name This works offline too. */
async function addTeam(name) {
  await openTeam(await gate.teams.create(name));
}

/** @param {string} what */
function teamOnServer(what) {
  // The state 'offline' is no reason to refuse: it lasts until the sync's next try, and the server may be back already.
  if (team && gate.teams.status.state !== 'paused') return team._id;
  throw needsServer(what);
}

async function invite() {
  const { token } = await gate.teams.invite(teamOnServer('Inviting'));
  view.showInvitation(new URL(`#${new URLSearchParams({ invite: token })}`, location.href).href);
}

async function leave() {
  await gate.teams.leave(teamOnServer('Leaving'));
}

async function acceptInvitation() {
  const token = invitation();
  if (!token) return;
  if (remembered().offline) return view.notify('Turn off “Work offline” to join the team.');
  const joined = await gate.teams.accept(token).catch((error) => {
    if (error.status !== 404) throw error;
    view.notify('This invitation has been used, or has expired. Ask for a new link.');
  });
  history.replaceState(null, '', location.pathname);
  if (joined) await openTeam(joined);
}

async function signOut() {
  const safe = (await gate.unsynced()).length === 0;
  if (safe || confirm('Some of your changes are only on this device. Sign out and lose them?')) await gate.close({ wipe: true });
}

if (!database) view.notify('This server has no database for the demo. Start it with --app checklist.');
else if (!userName) view.showSignIn(Boolean(invitation()), knownNames(), signIn);
else start();

// Lets the page itself load without a network.
navigator.serviceWorker?.register(`worker.js?${new URLSearchParams({ client: `${server}/__client/couchgate.js` })}`);
