// Draws the page. People's words only ever go into textContent, so they cannot become markup.

/** @import { Doc as Item, Status, Team, Version } from 'couchgate-client' */

/**
 * @param {string} selector
 * @param {ParentNode} [within]
 */
const $ = (selector, within = document) => /** @type {HTMLInputElement} */ (within.querySelector(selector));

/** @param {string} template */
const copyOf = (template) => document.importNode(/** @type {HTMLTemplateElement} */ (document.getElementById(template)).content, true);

/**
 * @param {string} text
 * @param {() => unknown} onclick
 */
const choice = (text, onclick) => Object.assign($('button', copyOf('choice')), { textContent: text, onclick });

/**
 * Replaces a list's rows, and keeps the keyboard where it was.
 * @param {string} list
 * @param {Node[]} rows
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

// A double click on a button counts once. Its second half could land on a row that has moved up, and remove that too.
let buttonPressed = false;
addEventListener('click', (event) => {
  if (event.detail > 1 && buttonPressed) {
    event.preventDefault();
    event.stopPropagation();
  } else {
    buttonPressed = event.target instanceof HTMLButtonElement;
  }
}, { capture: true });

/** @param {string} message It replaces the one before. */
export function notify(message) {
  $('#notice span').textContent = message;
  $('#notice').hidden = false;
  $('#notices').scrollTop = 0;
}
$('#notice button').onclick = () => ($('#notice').hidden = true);
addEventListener('unhandledrejection', (event) => {
  event.preventDefault();
  notify(event.reason.message);
});

/**
 * @param {{ message: string, dismiss(): void, offer?: string, accept(): unknown }[]} notices `offer` labels a button that gets an edit back.
 */
export function showKeptNotices(notices) {
  fill('#kept-notices', notices.map(({ message, dismiss, offer, accept }) => {
    const row = copyOf('kept-notice');
    $('span', row).textContent = message;
    Object.assign($('.offer', row), { hidden: !offer, textContent: offer, onclick: accept });
    $('.dismiss', row).onclick = dismiss;
    return row;
  }));
  $('#notices').scrollTop = 0;
}

/**
 * @param {boolean} invited
 * @param {string[]} knownNames
 * @param {(name: string) => Promise<void>} signIn
 */
export function showSignIn(invited, knownNames, signIn) {
  fill('#known-names', knownNames.map((name) => choice(`Continue as ${name}`, () => signIn(name))));
  $('#welcome').hidden = false;
  $('#invited').hidden = !invited;
  $('#sign-in input').focus();
  onSubmit('#sign-in', signIn);
}

/**
 * @param {string} name
 * @param {Record<'addItem' | 'addTeam', (text: string) => Promise<void>> & Record<'invite' | 'leave' | 'signOut', () => unknown>
 *   & { workOffline(on: boolean): void }} on
 */
export function showApp(name, on) {
  $('#app').hidden = $('#account').hidden = false;
  $('#user').textContent = name;
  onSubmit('#add-item', on.addItem);
  onSubmit('#add-team', on.addTeam);
  $('#invite').onclick = on.invite;
  $('#sign-out').onclick = on.signOut;
  $('#leave').onclick = () => confirm(`Leave ${$('#title').textContent}? You will need an invitation to come back.`) && on.leave();
  $('#offline').onchange = () => on.workOffline($('#offline').checked);
}

/** @type {Record<string, string>} Where databases differ, the first of these states is shown. */
const syncWords = {
  paused: 'Offline. Changes are kept on this device.',
  blocked: 'The server refused to sync.',
  offline: 'Cannot reach the server. Trying again…',
  syncing: 'Syncing…',
  synced: 'Synced',
};

/** @param {Status[]} statuses */
export function showSync(statuses) {
  const shown = Object.keys(syncWords).find((name) => statuses.some(({ state }) => state === name)) ?? 'syncing';
  $('#sync').dataset.state = shown;
  $('#sync').textContent = syncWords[shown];
  $('#sync').title = statuses.find(({ error }) => error)?.error?.message ?? '';
  $('#offline').checked = shown === 'paused'; // Another tab may have switched it.
}

/**
 * @param {Team[]} teams
 * @param {Team | undefined} current
 * @param {boolean} owned
 * @param {(id: string) => unknown} open
 */
export function showTeams(teams, current, owned, open) {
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
  $('#invite').hidden = !current || personal(current) || !owned;
  $('#leave').hidden = !current || owned;
  $('#private').hidden = !personal(current);
  $('#members').hidden = personal(current);
}

/** @type {Map<string, HTMLElement>} The open list's rows, by their item's id. */
const itemRows = new Map();

export function clearTeam() {
  itemRows.clear();
  fill('#items', []);
  fill('#members', []);
  $('#count').textContent = '';
  $('#invitation').hidden = $('#empty').hidden = true;
}

/** @param {string} id Rows are in the order of their ids, so a new one usually goes last. */
function addItemRow(id) {
  const row = Object.assign($('li', copyOf('item')), { id });
  let previous = $('#items').lastElementChild;
  while (previous && previous.id > id) previous = previous.previousElementSibling;
  if (previous) previous.after(row);
  else $('#items').prepend(row);
  itemRows.set(id, row);
  return row;
}

/**
 * Adds, updates or removes the rows of these items, and leaves the others alone.
 * @param {Item[]} items
 * @param {string[]} removed
 * @param {{ change(id: string, fields: object): unknown, remove(id: string): unknown,
 *   history(id: string): Promise<Version[]>, restore(version: Version, current: Version): unknown }} on
 */
export function showItems(items, removed, on) {
  for (const id of removed) {
    itemRows.get(id)?.remove();
    itemRows.delete(id);
  }
  for (const item of items) {
    const id = item._id;
    const row = itemRows.get(id) ?? addItemRow(id);
    Object.assign($('input', row), { checked: item.done, onchange: () => on.change(id, { done: $('input', row).checked }) });
    Object.assign($('.remove', row), { ariaLabel: `Remove ${item.text}`, onclick: () => on.remove(id) });
    // Everybody gets this button, so that the server's rule can be seen at work.
    Object.assign($('.edit', row), { ariaLabel: `Edit ${item.text}`, onclick: () => {
      const text = prompt('Edit the item', item.text)?.trim();
      if (text && text !== item.text) on.change(id, { text });
    } });
    $('.text', row).textContent = item.text;
    $('.by', row).textContent = item.by;
    const versions = Object.assign($('.versions', row), { hidden: true });
    Object.assign($('.history', row), { ariaLabel: `History of ${item.text}`, onclick: async () => {
      const [current, ...earlier] = await on.history(id);
      const choices = earlier.filter(({ deleted }) => !deleted).map((version) => choice(`Restore “${version.doc.text}”${version.doc.done ? ', done' : ''}`, () => {
        versions.hidden = true;
        on.restore(version, current);
      }));
      versions.replaceChildren(...(choices.length ? choices : ['No earlier versions.']));
      versions.hidden = !versions.hidden;
    } });
  }
  $('#empty').hidden = itemRows.size > 0;
  $('#count').textContent = itemRows.size ? `${document.querySelectorAll('#items :checked').length} of ${itemRows.size} done` : '';
}

/**
 * @param {{ userId: string, name?: string, role: string }[]} members
 * @param {((userId: string) => unknown) | undefined} remove
 */
export function showMembers(members, remove) {
  if (members.length > $('#members').childElementCount && $('#members').hasChildNodes()) $('#invitation').hidden = true; // It has been used.
  fill('#members', members.map(({ userId, name = userId, role }) => {
    const row = copyOf('member');
    Object.assign($('bdi', row), { textContent: name, title: role });
    Object.assign($('button', row), { hidden: !remove || role === 'owner', ariaLabel: `Remove ${name} from the team`, onclick: () => {
      if (confirm(`Remove ${name} from the team? Their unsynced changes will not be saved.`)) remove?.(userId);
    } });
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
