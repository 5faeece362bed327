// A shared checklist. The page shows only what is in the local databases, and the client package fills them.
import { database, localPrefix, server } from './config.js';
import { editOf, findOverwritten, isEmpty, noteEdit, pick, unsentOf } from './edits.js';
import { forgetUser, getToken, knownNames, remember, remembered, signIn, userId, userName } from './session.js';
import * as view from './view.js';
/** @import * as Client from 'couchgate-client' */
/** @import { Fields } from './edits.js' */
/** @import { Offer } from './session.js' */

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
/** @type {Map<string, { again: boolean }>} The teams whose edits are being reviewed. */
const reviews = new Map();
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

/**
 * @param {string} message It may be the last copy of what the user wrote, so it is stored until they dismiss it.
 * @param {Offer} [offer]
 */
function keepNotice(message, offer) {
  const { notices = [], offers } = remembered();
  remember({ notices: [...new Set([message, ...notices])], offers: { ...offers, [message]: offer } }); // Each of their tabs adds the same one.
  drawNotices();
}

function drawNotices() {
  const { notices = [], offers } = remembered();
  view.showKeptNotices(notices.map((message) => {
    const offer = offers?.[message];
    const dismiss = () => {
      const now = remembered();
      remember({ notices: now.notices?.filter((other) => other !== message), offers: { ...now.offers, [message]: undefined } });
      drawNotices();
    };
    return { message, dismiss, offer: offer?.label, accept: () => offer && inTurn(() => acceptOffer(offer).then(dismiss)) };
  }));
}

/** @param {Offer} offer */
async function acceptOffer({ tenant, id, fields }) {
  await (id ? changeItem(tenant, id, fields) : localOf(tenant).put(newItem(fields)));
}

/** @param {Fields} fields */
const describe = ({ text, done }) => [text !== undefined && `your wording “${text}”`, done !== undefined && (done ? 'your tick' : 'your removal of the tick')].filter(Boolean).join(' and ');

/**
 * An edit is refused whole, with all that the user did to the item since it last synced.
 * @param {Client.Refusal} refusal
 */
async function onRefused({ tenant = '', id, reason, doc }) {
  const list = lists.get(tenant);
  if (!list) return keepNotice(`That change was refused: ${reason}.${doc.name ? ` Your version was “${doc.name}”.` : ''}`);
  const edit = editOf(id);
  const noted = edit ? unsentOf(edit) : {};
  const whole = { text: doc.text, done: Boolean(doc.done) };
  const unsaved = isEmpty(noted) && !doc._deleted ? pick(whole, (name) => whole[name]) : noted;
  const notSaved = isEmpty(unsaved) ? '' : ` Not saved: ${describe(unsaved)}.`;
  let message = `Your change to “${edit?.name ?? doc.text}” was refused: ${reason}.${notSaved}`;
  if (!doc._deleted) keepNotice(message);

  // What can be had back shows once the item is as the server has it. A deletion has no text, so it is named only then.
  await list.revert(id);
  const item = await readItem(list.local, id);
  if (doc._deleted) message = `Deleting ${item ? `“${item.text}”` : 'an item'} was refused: ${reason}.${notSaved}`;
  else if (!remembered().notices?.includes(message)) return;
  const allowed = pick(unsaved, (name) => unsaved[name] !== item?.[name] && (name !== 'text' || (item?.authorId ?? me) === me));
  if (!item && !doc._deleted) keepNotice(message, { label: 'Add it again', tenant, fields: whole });
  else keepNotice(message, item && !isEmpty(allowed) ? { label: `Keep ${describe(allowed)}`, tenant, id, fields: allowed } : undefined);
}

/**
 * Tells the user of their values that lost to a later arrival. After a failure, the next sync tries again.
 * @param {string} tenant
 */
async function reviewEdits(tenant) {
  const [list, running, review] = [lists.get(tenant), reviews.get(tenant), { again: true }];
  if (running) running.again = true;
  if (running || !list) return;
  reviews.set(tenant, review);
  while (review.again) {
    review.again = false;
    await findOverwritten(tenant, list, (id, fields, winner) => {
      keepNotice(`A change that was made elsewhere at the same time replaced ${describe(fields)}. The item became “${winner.text}”.`, { label: 'Use mine', tenant, id, fields });
    }).catch(console.warn);
  }
  reviews.delete(tenant);
}

/** @param {Client.Unsynced} lost The team's items are erased from the device once this returns. */
function onLost({ tenant, docs }) {
  const texts = docs.flatMap((doc) => (doc._deleted ? 'the removal of an item' : (doc.text ?? [])));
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
    list.on('status', ({ state }) => state === 'synced' && reviewEdits(_id));
    list.watch({}, () => reviewEdits(_id));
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
  const [list, tenant] = [openList(), team?._id ?? ''];
  /** @type {Map<string, Client.Doc>} */
  let drawn = new Map();
  stopWatching?.();
  stopWatching = list?.watch({ where: (doc) => doc._id.startsWith('checklist:') }, (docs) => {
    const before = drawn;
    drawn = new Map(docs.map((doc) => [doc._id, doc]));
    // A document that has not changed is the same object as before, so its row is left alone.
    const changed = docs.filter((doc) => doc !== before.get(doc._id));
    const removed = [...before.keys()].filter((id) => !drawn.has(id));
    const shown = (/** @type {string} */ id) => changed.find((doc) => doc._id === id);
    view.showItems(changed, removed, {
      change: (id, fields) => inTurn(() => changeItem(tenant, id, fields, shown(id))),
      remove: (id) => inTurn(() => removeItem(list.local, id, shown(id))),
      history: (id) => (list.status.state === 'paused' ? Promise.reject(needsServer('The history')) : list.history(id)),
      restore: (version, current) => restoreItem(tenant, list, version, current),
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

/** @param {string} tenant */
function localOf(tenant) {
  const list = lists.get(tenant);
  if (!list) throw new Error('You are no longer in that team.');
  return list.local;
}

/**
 * The item is read afresh, since its row may be a revision behind.
 * @param {string} tenant
 * @param {string} id
 * @param {Fields} fields
 * @param {Client.Doc} [shown] The item as its row had it.
 */
async function changeItem(tenant, id, fields, shown) {
  const local = localOf(tenant);
  const item = await readItem(local, id);
  if (!item) {
    const offer = { label: 'Add it again', tenant, fields: { text: shown?.text, done: shown?.done, ...fields } };
    return keepNotice(`That item has been removed. Not saved: ${describe(fields)}.`, offer.fields.text ? offer : undefined);
  }
  await local.put({ ...item, ...fields });
  noteEdit(tenant, item, fields);
}

/**
 * @param {string} tenant
 * @param {Client.Database<PouchDB.Database<any>>} list
 * @param {Client.Version} version
 * @param {Client.Version} current The newest that the history showed.
 */
async function restoreItem(tenant, list, { rev, doc }, current) {
  if (list.status.state === 'paused') throw needsServer('Restoring');
  await list.restore(doc._id, rev, current.rev).catch((error) => {
    throw error.status === 409 ? new Error(`“${current.doc.text}” has changed since you opened its history, so nothing was restored. Look at it again.`) : error;
  });
  noteEdit(tenant, current.doc, { text: doc.text, done: doc.done });
  await reviewEdits(tenant);
}

/**
 * Until the server has merged them, an item can have several versions. All must go, or the next would take the winner's place.
 * @param {PouchDB.Database<any>} local
 * @param {string} id
 * @param {Client.Doc} [shown] The item as its row had it.
 */
async function removeItem(local, id, shown) {
  const item = await readItem(local, id);
  if (!item) return;
  const others = await Promise.all((item._conflicts ?? []).map((/** @type {string} */ rev) => local.get(id, { rev })));
  // The server would take the removal of somebody else's version for proof that the user has seen it.
  const { values, before } = editOf(id) ?? {};
  const isNews = (/** @type {Fields} */ other) => !isEmpty(pick(other, (name) => ![shown?.[name], values?.[name], before?.[name]].includes(other[name])));
  if ([item, ...others].some(isNews)) throw new Error(`Somebody has changed “${item.text}”, so it was not removed. Look at it again once it has synced.`);
  const rows = await local.bulkDocs([item, ...others].map(({ _rev }) => ({ _id: id, _rev, _deleted: true })));
  const failure = rows.find((row) => 'error' in row);
  if (failure) throw failure;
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

/** Ids that begin with the time keep the list in order. @param {Fields} fields */
const newItem = (fields) => ({ _id: `checklist:${new Date().toISOString()}:${Math.random().toString(36).slice(2)}`, done: false, ...fields, by: userName });

/** @param {string} text */
async function addItem(text) {
  await openList()?.local.put(newItem({ text }));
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
