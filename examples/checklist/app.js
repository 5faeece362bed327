// A shared checklist. The page shows only what is in the local databases, and the sync fills them.
import { database } from './config.js';
import { Replica } from './replica.js';
import { get, post, signIn, signOut, userId, userName } from './session.js';
import * as view from './view.js';

/** @typedef {{ name: string, userId?: string, userIds?: string[], metadata?: { isPersonal?: boolean } }} Team */
/** @typedef {{ text: string, done: boolean, by: string }} Item */

/** @type {Replica<Team>} The user's teams. */
let teams;
/** @type {Replica<Item> | undefined} The items of the team that is open. */
let items;
/** @type {PouchDB.Core.ExistingDocument<Team> | undefined} */
let team;

const online = () => navigator.onLine && !view.workingOffline();
// The server adds userIds. Until then it has not heard of a team that was made here.
const onServer = () => Boolean(team?.userIds);
const ownsTeam = () => !onServer() || team?.userId === `user_${userId}`;
const teamPath = () => `/__tenants/${encodeURIComponent(team?._id ?? '')}`;
const randomId = () => crypto.getRandomValues(new BigUint64Array(1))[0].toString(16).padStart(16, '0');

const events = {
  state: () => view.showSync(online(), [...teams.states, ...(items?.states ?? [])]),
  denied: (/** @type {string} */ reason) => view.notify(`That change stays on this device: ${reason}`),
};

async function drawTeams() {
  const all = await teams.list('tenant_');
  const before = team;
  team = all.find(({ _id }) => _id === sessionStorage.getItem('team')) ?? all.find((t) => t.metadata?.isPersonal);
  view.showTeams(all, team, ownsTeam(), openTeam);
  if (before && !all.some(({ _id }) => _id === before._id)) view.notify(`You are no longer in ${before.name}.`);
  if (!team) return;

  if (team._id !== before?._id) {
    items?.close();
    items = new Replica(`/t/${encodeURIComponent(team._id)}/${encodeURIComponent(database)}`, { ...events, change: drawItems });
    view.clearTeam();
    drawItems();
  }
  if (items?.states[0] === 'off') items.sync(online() && onServer());
  drawMembers();
}

async function drawItems() {
  const shown = items;
  const all = await shown?.list('checklist:');
  if (!shown || !all || shown !== items) return;
  view.showItems(all, {
    toggle: (item) => shown.db.put({ ...item, done: !item.done }),
    remove: (item) => shown.db.remove(item),
  });
}

async function drawMembers() {
  const shown = team;
  if (!online() || !onServer()) return;
  const members = await get(`${teamPath()}/members`).catch(() => null); // The sync state shows any trouble.
  if (members && shown === team) view.showMembers(members);
}

/** @param {string} id */
function openTeam(id) {
  sessionStorage.setItem('team', id);
  return drawTeams();
}

/** @param {string} text */
async function addItem(text) {
  // Ids that begin with the time keep the list in order.
  await items?.db.put({ _id: `checklist:${new Date().toISOString()}:${randomId()}`, text, done: false, by: userName });
}

/** @param {string} name This works offline too: pushing the document makes the team. */
async function addTeam(name) {
  const { id } = await teams.db.put({ _id: `tenant_${randomId()}${randomId()}`, name });
  await openTeam(id);
}

async function invite() {
  if (!online() || !onServer()) throw new Error('Inviting needs the server. Try again once this team has synced.');
  const { token } = await post(`${teamPath()}/invitations`, { role: 'member' });
  view.showInvitation(new URL(`#${new URLSearchParams({ invite: token })}`, location.href).href);
}

const invitation = () => new URLSearchParams(location.hash.slice(1)).get('invite');

async function acceptInvitation() {
  const token = invitation();
  if (!token) return;
  const joined = await post('/__invitations/accept', { token }).catch((error) => {
    if (error.status !== 404) throw error;
    view.notify('This invitation has been used, or has expired. Ask for a new link.');
  });
  history.replaceState(null, '', location.pathname);
  if (joined) await openTeam(joined._id);
}

function restartSync() {
  teams.sync(online());
  items?.sync(online() && onServer());
  drawMembers();
}

if (!database) {
  view.notify('This server has no database for the demo. Start it with --app checklist.');
} else if (!userName) {
  view.showSignIn(Boolean(invitation()), signIn);
} else {
  teams = new Replica('/__tenants', { ...events, change: drawTeams });
  view.showApp(userName, { addItem, addTeam, invite, signOut, restartSync });
  for (const event of ['online', 'offline', 'visibilitychange']) addEventListener(event, restartSync);
  addEventListener('hashchange', acceptInvitation);
  restartSync();
  drawTeams().then(acceptInvitation);
}

// Lets the page itself load without a network.
navigator.serviceWorker?.register('worker.js');
