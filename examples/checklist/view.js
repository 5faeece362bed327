// Draws the page. People's words only ever go into textContent, so they cannot become markup.

/** @typedef {PouchDB.Core.ExistingDocument<import('./app.js').Team>} Team */
/** @typedef {PouchDB.Core.ExistingDocument<import('./app.js').Item>} Item */

/**
 * @param {string} selector
 * @param {ParentNode} [within]
 */
const $ = (selector, within = document) => /** @type {HTMLInputElement} */ (within.querySelector(selector));

/** @param {string} template */
const copyOf = (template) => document.importNode(/** @type {HTMLTemplateElement} */ (document.getElementById(template)).content, true);

/**
 * Replaces a list's rows, and keeps the keyboard where it was.
 * @param {string} list
 * @param {DocumentFragment[]} rows
 */
function fill(list, rows) {
  const focused = document.activeElement?.id;
  $(list).replaceChildren(...rows);
  if (focused) document.getElementById(focused)?.focus();
}

/**
 * @param {string} form
 * @param {(text: string) => Promise<unknown>} action
 */
function onSubmit(form, action) {
  const input = $(`${form} input`);
  $(form).onsubmit = async (event) => {
    event.preventDefault();
    const text = input.value.trim();
    input.value = '';
    if (!text) return;
    await action(text).catch((error) => {
      input.value = text;
      throw error;
    });
  };
}

/** @param {string} message */
export function notify(message) {
  $('#notice span').textContent = message;
  $('#notice').hidden = false;
}
$('#notice button').onclick = () => ($('#notice').hidden = true);
addEventListener('unhandledrejection', (event) => {
  event.preventDefault();
  notify(event.reason.message);
});

/**
 * @param {boolean} invited
 * @param {(name: string) => Promise<void>} signIn
 */
export function showSignIn(invited, signIn) {
  $('#welcome').hidden = false;
  $('#invited').hidden = !invited;
  $('#sign-in input').focus();
  onSubmit('#sign-in', signIn);
}

export const workingOffline = () => $('#offline').checked;

/**
 * @param {string} name
 * @param {Record<'addItem' | 'addTeam', (text: string) => Promise<void>> & Record<'invite' | 'signOut' | 'restartSync', () => unknown>} on
 */
export function showApp(name, on) {
  $('#app').hidden = $('#account').hidden = false;
  $('#user').textContent = name;
  onSubmit('#add-item', on.addItem);
  onSubmit('#add-team', on.addTeam);
  $('#invite').onclick = on.invite;
  $('#sign-out').onclick = on.signOut;
  $('#offline').onchange = on.restartSync;
}

const syncWords = {
  offline: 'Offline. Changes are kept on this device.',
  refused: 'The server refused to sync.',
  retrying: 'Cannot reach the server. Trying again…',
  syncing: 'Syncing…',
  synced: 'Synced',
};

/**
 * @param {boolean} online
 * @param {import('./replica.js').SyncState[]} states
 */
export function showSync(online, states) {
  const trouble = states.find((state) => state === 'refused' || state === 'retrying');
  const shown = !online ? 'offline' : (trouble ?? (states.every((state) => state === 'synced') ? 'synced' : 'syncing'));
  $('#sync').dataset.state = shown;
  $('#sync').textContent = syncWords[shown];
}

/**
 * @param {Team[]} teams
 * @param {Team | undefined} current
 * @param {boolean} mayInvite
 * @param {(id: string) => unknown} open
 */
export function showTeams(teams, current, mayInvite, open) {
  const personal = (/** @type {Team | undefined} */ team) => Boolean(team?.metadata?.isPersonal);
  const sorted = teams.toSorted((a, b) => Number(personal(b)) - Number(personal(a)) || a.name.localeCompare(b.name));
  fill('#teams', sorted.map((team) => {
    const row = copyOf('team');
    Object.assign($('button', row), { id: team._id, textContent: team.name, onclick: () => open(team._id) });
    $('button', row).ariaCurrent = String(team === current);
    return row;
  }));
  $('#title').textContent = current?.name ?? 'Fetching your lists…';
  $('#add-item').hidden = !current;
  $('#invite').hidden = !current || personal(current) || !mayInvite;
  $('#private').hidden = !personal(current);
  $('#members').hidden = personal(current);
}

export function clearTeam() {
  fill('#items', []);
  fill('#members', []);
  $('#invitation').hidden = $('#empty').hidden = true;
}

/**
 * @param {Item[]} items
 * @param {Record<'toggle' | 'remove', (item: Item) => unknown>} on
 */
export function showItems(items, on) {
  fill('#items', items.map((item) => {
    const row = copyOf('item');
    Object.assign($('input', row), { id: item._id, checked: item.done, onchange: () => on.toggle(item) });
    Object.assign($('button', row), { id: `remove-${item._id}`, ariaLabel: `Remove ${item.text}`, onclick: () => on.remove(item) });
    $('.text', row).textContent = item.text;
    $('.by', row).textContent = item.by;
    return row;
  }));
  $('#empty').hidden = items.length > 0;
  $('#count').textContent = items.length ? `${items.filter((item) => item.done).length} of ${items.length} done` : '';
}

/** @param {{ userId: string, name?: string, role: string }[]} members */
export function showMembers(members) {
  if (members.length > $('#members').childElementCount && $('#members').hasChildNodes()) $('#invitation').hidden = true; // It has been used.
  fill('#members', members.map((member) => {
    const row = copyOf('member');
    Object.assign($('li', row), { textContent: member.name || member.userId, title: member.role });
    return row;
  }));
}

/** @param {string} link */
export function showInvitation(link) {
  $('#invitation').hidden = false;
  $('#invitation a').setAttribute('href', link);
  $('#invitation input').value = link;
  $('#invitation input').select();
}
