// Two windows go through the whole demo.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { call, devToken, input, receive, send, until } from '../harness/pouch.mjs';
import { MARKUP, finish, fitsPhone, newWindow, press, shows, staysText } from './browser.mjs';

async function enter(page, label, text) {
  await page.getByLabel(label).fill(text);
  await page.keyboard.press('Enter');
}
const add = (page, text) => enter(page, 'New item', text);
const items = (page, texts) => shows(page.locator('#items .text'), texts);
const ticked = (page, texts) => shows(page.locator('#items :checked + .text'), texts);
const title = (page, text) => shows(page.locator('#title'), [text]);
const state = (page, name) => page.locator(`#sync[data-state=${name}]`).waitFor();
const members = (page, names) => shows(page.locator('#members bdi'), names);
const notices = (page, texts) => shows(page.locator('#notices p:visible span'), texts);
const button = (page, name) => page.getByRole('button', { name, exact: true });

async function dismiss(page) {
  await page.getByRole('button', { name: 'Dismiss' }).first().click();
}

/** Presses a button that asks first, and returns its question. */
async function answer(page, name, reply) {
  const asked = page.waitForEvent('dialog').then(async (dialog) => (await dialog[reply](), dialog.message()));
  await press(page, name);
  return asked;
}

/** Clicks twice on one spot, and lets the page change in between. */
async function slowDoubleClick(locator, between) {
  await locator.click();
  await between();
  await locator.page().mouse.down({ clickCount: 2 });
  await locator.page().mouse.up({ clickCount: 2 });
}

async function screenshot(page, name) {
  if (process.env.COUCHGATE_TEST_SCREENSHOTS) await page.screenshot({ path: `${process.env.COUCHGATE_TEST_SCREENSHOTS}/demo-${name}.png` });
}

const owner = await newWindow();
await send('started');
await owner.goto(`${input.url}/__demo`);
await enter(owner, 'Your name', 'Owner');
await title(owner, "Owner's Workspace");
await add(owner, 'Private');
await items(owner, ['Private']);
await state(owner, 'synced');
await send('signed in');

// A team is made offline, and reaches the server with its first item.
await owner.getByLabel('Work offline').check();
await state(owner, 'paused');
await enter(owner, 'New team', 'Trip');
await title(owner, 'Trip');
await add(owner, 'Tent');
await items(owner, ['Tent']);
await press(owner, 'Invite someone');
await owner.getByText('Inviting needs the server').waitFor();
await owner.reload();
await items(owner, ['Tent']);
await state(owner, 'paused');
assert.ok(await owner.getByLabel('Work offline').isChecked());
const token = await devToken(input.url, { sub: 'owner' });
const teamsOnServer = async () => (await call('GET', `${input.url}/__tenants`, { token, want: 200 })).body;
assert.equal((await teamsOnServer()).length, 1);
await owner.getByLabel('Work offline').uncheck();
await state(owner, 'synced');
const trip = (await teamsOnServer()).find(({ name }) => name === 'Trip');
const tripUrl = `${input.url}/t/${trip._id}/${input.database}`;
const itemsOnServer = async (url = tripUrl) => (await call('GET', `${url}/_all_docs?include_docs=true`, { token, want: 200 })).body.rows.map(({ doc }) => doc);
await send('made a team');

// The second window joins by the link.
async function invitationLink() {
  await press(owner, 'Invite someone');
  await owner.getByLabel('Invitation link').waitFor();
  return owner.getByLabel('Invitation link').inputValue();
}
await members(owner, ['Owner']);
const link = await invitationLink();
const mate = await newWindow();
await mate.goto(link);
await mate.getByText('You are invited').waitFor();
await enter(mate, 'Your name', MARKUP);
await title(mate, 'Trip');
await items(mate, ['Tent']);
await members(owner, ['Owner', MARKUP]);
assert.ok(await owner.getByLabel('Invitation link').isHidden());
await add(mate, MARKUP);
await items(owner, ['Tent', MARKUP]);
for (const page of [owner, mate]) await staysText(page);
await fitsPhone(mate);
await send('joined');

await mate.goto(link);
await mate.getByText('This invitation has been used').waitFor();

// Both edit while one has no network, and that one even loads the page afresh.
await mate.evaluate(() => navigator.serviceWorker.ready);
await mate.context().setOffline(true);
await state(mate, 'offline');
await mate.getByLabel('Tent', { exact: true }).check();
await add(owner, 'Map');
await items(owner, ['Tent', MARKUP, 'Map']);
await add(mate, 'Stove');
await items(mate, ['Tent', MARKUP, 'Stove']);
await mate.reload();
await items(mate, ['Tent', MARKUP, 'Stove']);
await ticked(owner, []);
await members(mate, []);
await send('edited offline');
await mate.context().setOffline(false);
for (const page of [owner, mate]) {
  await items(page, ['Tent', MARKUP, 'Map', 'Stove']);
  await ticked(page, ['Tent']);
  await state(page, 'synced');
  await members(page, ['Owner', MARKUP]);
}

// Only its author may edit an item's text. Anyone else's edit is refused, and undone.
async function edit(page, text, replacement) {
  page.once('dialog', (dialog) => dialog.accept(replacement));
  await press(page, `Edit ${text}`);
}
const ONLY_AUTHOR = "only its author may edit an item's text";
const filler = Array.from({ length: 40 }, (_, i) => ({ _id: `checklist:0:${10 + i}`, text: `Peg ${i}`, done: false }));
await call('POST', `${tripUrl}/_bulk_docs`, { token, body: { docs: filler }, want: 201 });
const longList = [...filler.map(({ text }) => text), 'Tent', MARKUP, 'Map', 'Stove'];
await items(mate, longList);
await mate.evaluate(() => {
  globalThis.redrawn = new Set();
  const note = ({ target }) => globalThis.redrawn.add(target.closest('li')?.querySelector('.by').textContent ?? 'the whole list');
  new MutationObserver((records) => records.forEach(note)).observe(document.querySelector('#items'), { subtree: true, childList: true });
});
await edit(mate, 'Map', 'Atlas');
await notices(mate, [`Your change to “Map” was refused: ${ONLY_AUTHOR}. Not saved: your wording “Atlas”.`]);
await items(mate, longList);
await state(mate, 'synced');
await screenshot(mate, 'refused');
assert.ok(await mate.evaluate(() => scrollY > innerHeight));
const { y, height } = await mate.locator('#notices p:visible').boundingBox();
assert.ok(y >= 0 && y + height <= mate.viewportSize().height, `the reason is off screen, at ${y}`);
assert.deepEqual(await mate.evaluate(() => [...globalThis.redrawn]), ['Owner'], 'only the row of Map is drawn again');
await dismiss(mate);

// Clicks that come faster than the writes are no conflict, and the last one counts.
await mate.getByLabel('Peg 0', { exact: true }).evaluate((box) => [1, 2, 3].forEach(() => box.click()));
await mate.getByLabel('Peg 1', { exact: true }).dblclick();
await button(mate, 'Remove Peg 2').evaluate((remove) => [1, 2].forEach(() => remove.click()));
await button(mate, 'Remove Peg 2').waitFor({ state: 'detached' });
await slowDoubleClick(button(mate, 'Remove Peg 3'), () => button(mate, 'Remove Peg 3').waitFor({ state: 'detached' }));
await mate.getByLabel('Peg 5', { exact: true }).check();
for (const page of [owner, mate]) {
  await ticked(page, ['Peg 0', 'Peg 5', 'Tent']);
  await items(page, longList.filter((text) => !['Peg 2', 'Peg 3'].includes(text)));
  await shows(page.locator('#count'), ['3 of 42 done']);
}
await notices(mate, []);
const pegs = (await itemsOnServer()).filter(({ text }) => text.startsWith('Peg'));
await call('POST', `${tripUrl}/_bulk_docs`, { token, body: { docs: pegs.map(({ _id, _rev }) => ({ _id, _rev, _deleted: true })) }, want: 201 });
for (const page of [owner, mate]) await items(page, ['Tent', MARKUP, 'Map', 'Stove']);
await send('used a long list');

// Two edits to one item, made apart, both apply: a tick survives a rewording.
await add(owner, 'Fuel');
await items(mate, ['Tent', MARKUP, 'Map', 'Stove', 'Fuel']);
await owner.getByLabel('Work offline').check();
await edit(owner, 'Map', 'Road map');
await edit(owner, 'Fuel', 'Gas');
await items(owner, ['Tent', MARKUP, 'Road map', 'Stove', 'Gas']);
for (const text of ['Map', 'Fuel']) await mate.getByLabel(text, { exact: true }).check();
await until('the ticks are on the server', async () => (await itemsOnServer()).filter(({ done }) => done).length === 3);
await owner.getByLabel('Work offline').uncheck();
for (const page of [owner, mate]) await ticked(page, ['Tent', 'Road map', 'Gas']);

// The history brings an earlier version back.
await press(owner, 'History of Road map');
await shows(owner.locator('.versions:visible button'), ['Restore “Map”, done', 'Restore “Map”']);
await fitsPhone(owner);
await screenshot(owner, 'history');
await button(owner, 'Restore “Map”, done').dblclick();

// Removing an item that has changed meanwhile is refused, and the notice names it.
await mate.getByLabel('Work offline').check();
await press(mate, 'Remove Gas');
await edit(owner, 'Gas', 'Petrol');
await until('the new text is on the server', async () => (await itemsOnServer()).some(({ text }) => text === 'Petrol'));
await mate.getByLabel('Work offline').uncheck();
await mate.locator('#notices p:visible').getByText('Deleting “Petrol” was refused').waitFor();
await dismiss(mate);
await press(mate, 'Remove Petrol');
for (const page of [owner, mate]) {
  await items(page, ['Tent', MARKUP, 'Map', 'Stove']);
  await ticked(page, ['Tent', 'Map']);
  await notices(page, []);
}
await send('merged and restored');

// No edit vanishes untold, in whichever order they arrive.
const gear = ['Axe', 'Bag', 'Cup', 'Dice', 'Egg', 'Fork', 'Hat'];
const withGear = (texts) => ['Tent', MARKUP, 'Map', 'Stove', ...texts];
const onServer = (text, done = false) => until(`${text} is on the server`, async () => (await itemsOnServer()).some((item) => item.text === text && item.done === done));
const notice = (page, text) => page.locator('#notices p:visible').filter({ has: page.getByText(text, { exact: true }) });
async function tick(page, text, checked = true) {
  // The count is drawn from the stored items, so it shows that the write is through.
  const before = await page.locator('#count').textContent();
  await page.getByLabel(text, { exact: true }).setChecked(checked);
  await until('the tick is stored', async () => (await page.locator('#count').textContent()) !== before);
}
for (const text of gear) await add(owner, text);
await items(mate, withGear(gear));
for (const page of [owner, mate]) {
  await state(page, 'synced');
  await page.getByLabel('Work offline').check();
}
await tick(owner, 'Axe');
await tick(mate, 'Axe');
await tick(mate, 'Axe', false);
await tick(mate, 'Bag');
await edit(mate, 'Bag', 'Sack');
await press(owner, 'Remove Cup');
await tick(mate, 'Cup');
await edit(owner, 'Dice', 'Cards');
await tick(mate, 'Dice');
await press(mate, 'Remove Dice');
for (const page of [owner, mate]) {
  await press(page, 'Remove Egg');
  await tick(page, 'Fork');
}
await items(mate, withGear(['Axe', 'Sack', 'Cup', 'Fork', 'Hat']));
await mate.reload();
await owner.getByLabel('Work offline').uncheck();
await state(owner, 'synced');
await onServer('Cards');
await mate.getByLabel('Work offline').uncheck();
const untickLost = notice(mate, 'A change that was made elsewhere at the same time replaced your removal of the tick. The item became “Axe”.');
await untickLost.waitFor();
assert.ok(await mate.getByLabel('Axe', { exact: true }).isChecked());
await press(untickLost, 'Use mine');
await press(notice(mate, `Your change to “Bag” was refused: ${ONLY_AUTHOR}. Not saved: your wording “Sack” and your tick.`), 'Keep your tick');
await press(notice(mate, 'Your change to “Cup” was refused: this document has been deleted since you last had it. Not saved: your tick.'), 'Add it again');
await press(notice(mate, 'Deleting “Cards” was refused: this document has changed since you last had it, so it was not deleted. Not saved: your tick.'), 'Keep your tick');
for (const page of [owner, mate]) {
  await items(page, withGear(['Axe', 'Bag', 'Cards', 'Fork', 'Hat', 'Cup']));
  await ticked(page, ['Tent', 'Map', 'Bag', 'Cards', 'Fork', 'Cup']);
  await notices(page, []);
}

// A removal does not take along a rewording that has arrived, but is not shown until the device's own edit is through.
await mate.getByLabel('Work offline').check();
for (const checked of [false, true, false]) await tick(mate, 'Bag', checked);
await edit(owner, 'Bag', 'Pack');
await onServer('Pack', true);
await mate.route('**/_revs_diff', (route) => route.abort());
const pushTried = mate.waitForEvent('requestfailed', (request) => request.url().endsWith(`${tripUrl.slice(input.url.length)}/_revs_diff`));
await mate.getByLabel('Work offline').uncheck();
await pushTried;
await press(mate, 'Remove Bag');
await notices(mate, ['Somebody has changed “Bag”, so it was not removed. Look at it again once it has synced.']);
await dismiss(mate);
await mate.unroute('**/_revs_diff');
await onServer('Pack');

// A removal holds although the answer to an earlier edit, which is a refusal, comes after it.
await add(owner, 'Ink');
await mate.getByLabel('Ink', { exact: true }).waitFor();
await state(mate, 'synced');
let releasePush;
const released = new Promise((resolve) => (releasePush = resolve));
await mate.route('**/_bulk_docs', (route) => released.then(() => route.continue()), { times: 1 });
const pushHeld = mate.waitForRequest('**/_bulk_docs');
await edit(mate, 'Ink', 'Pen');
await pushHeld;
await press(mate, 'Remove Pen');
await button(mate, 'Remove Pen').waitFor({ state: 'detached' });
releasePush();
await button(owner, 'Remove Ink').waitFor({ state: 'detached' });
await state(mate, 'synced');
await notices(mate, [`Your change to “Ink” was refused: ${ONLY_AUTHOR}. Not saved: your wording “Pen”.`]);
await dismiss(mate);

// A change that arrives between the click and the removal is not removed unseen.
const lateClick = await button(mate, 'Remove Cards').evaluateHandle((remove) => remove.onclick);
await tick(owner, 'Cards', false);
await mate.getByRole('checkbox', { name: 'Cards', checked: false }).waitFor();
await lateClick.evaluate((click) => click());
await notices(mate, ['Somebody has changed “Cards”, so it was not removed. Look at it again once it has synced.']);
await dismiss(mate);
await send('edited apart');

// A wording loses to one from another device while its page is closed. One that was replaced knowingly is no loss.
const find = async (text) => (await itemsOnServer()).find((item) => item.text === text);
const hat = await find('Hat');
await edit(owner, 'Hat', 'Cap');
await edit(owner, 'Fork', 'Spoon');
await Promise.all([onServer('Cap'), onServer('Spoon', true)]);
await owner.goto(`${input.url}/__demo/icon.svg`);
const [generation, hash] = hat._rev.split('-');
const hood = { ...hat, text: 'Hood', _rev: `${+generation + 1}-b`, _revisions: { start: +generation + 1, ids: ['b', hash] } };
await call('POST', `${tripUrl}/_bulk_docs`, { token, body: { docs: [hood], new_edits: false }, want: 201 });
await call('POST', tripUrl, { token, body: { ...(await find('Spoon')), text: 'Knife' }, want: 201 });
await owner.goto(`${input.url}/__demo`);
await notices(owner, ['A change that was made elsewhere at the same time replaced your wording “Cap”. The item became “Hood”.']);
await fitsPhone(owner);
await screenshot(owner, 'overwritten');
await press(owner, 'Use mine');
await items(mate, withGear(['Axe', 'Pack', 'Cards', 'Knife', 'Cap', 'Cup']));

// Restoring from a list that is out of date undoes nothing.
await press(owner, 'History of Cap');
const stale = await button(owner, 'Restore “Hat”').elementHandle();
await tick(mate, 'Cap');
await onServer('Cap', true);
await stale.dispatchEvent('click');
await notices(owner, ['“Cap” has changed since you opened its history, so nothing was restored. Look at it again.']);
await dismiss(owner);
await onServer('Cap', true);
const spare = (await itemsOnServer()).filter(({ text }) => !withGear([]).includes(text));
await call('POST', `${tripUrl}/_bulk_docs`, { token, body: { docs: spare.map(({ _id, _rev }) => ({ _id, _rev, _deleted: true })) }, want: 201 });
for (const page of [owner, mate]) {
  await items(page, withGear([]));
  await notices(page, []);
}
await send('overwritten');

// The server goes away and comes back.
await send('stop');
await receive();
await state(owner, 'offline');
await press(owner, 'Invite someone'); // It is tried all the same, since the state lags behind a server that returns.
await owner.locator('#notice').getByText(`Cannot reach ${input.url}`).waitFor();
await press(owner, `Remove ${MARKUP}`);
await items(owner, ['Tent', 'Map', 'Stove']); // A reload before this would cut the browser's own write short.
await owner.reload();
await items(owner, ['Tent', 'Map', 'Stove']);

// A new tab opens too, and so does a page behind a gateway that answers 502, or for one file never.
const tab = await owner.context().newPage();
await tab.goto(`${input.url}/__demo/index.html?from=bookmark`);
await button(tab, 'Continue as Owner').waitFor();
await screenshot(tab, 'new-tab');
await press(tab, 'Continue as Owner');
await items(tab, ['Private']);
await tab.close();
const { hostname, port } = new URL(input.url);
const gateway = createServer(({ url }, reply) => url.endsWith('style.css') || reply.writeHead(502).end('<h1>Bad Gateway</h1>'));
await once(gateway.listen(Number(port), hostname), 'listening');
await owner.reload();
await items(owner, ['Tent', 'Map', 'Stove']);
await state(owner, 'offline');
gateway.close();
gateway.closeAllConnections();
await send('start');
await receive();
await items(mate, ['Tent', 'Map', 'Stove']);
await state(owner, 'synced');
await members(owner, ['Owner', MARKUP]);

// Switching teams mixes nothing, on the page or on the server.
await press(owner, "Owner's Workspace");
await items(owner, ['Private']);
await press(owner, 'Trip');
await items(owner, ['Tent', 'Map', 'Stove']);
const stored = {};
for (const { _id, name } of await teamsOnServer()) {
  stored[name] = (await itemsOnServer(`${input.url}/t/${_id}/${input.database}`)).map(({ text }) => text);
}

// Leaving and removing ask first.
assert.match(await answer(mate, 'Leave this team', 'dismiss'), /^Leave Trip\?/);
assert.ok((await answer(owner, `Remove ${MARKUP} from the team`, 'dismiss')).startsWith(`Remove ${MARKUP} from the team?`));
await add(mate, 'Still here');
await items(owner, ['Tent', 'Map', 'Stove', 'Still here']);
await answer(mate, 'Leave this team', 'accept');
await notices(mate, ['You are no longer in Trip.']);
await dismiss(mate);
await members(owner, ['Owner']);
await send('left');

// An invitation waits while the member works offline.
await mate.getByLabel('Work offline').check();
await mate.goto(await invitationLink());
await notices(mate, ['Turn off “Work offline” to join the team.']);
await dismiss(mate);
await mate.getByLabel('Work offline').uncheck();
await items(mate, ['Tent', 'Map', 'Stove', 'Still here']);

// They are removed from two teams at once. They fall back to their own list, and hear of all that was not saved.
await enter(owner, 'New team', 'Band');
await title(owner, 'Band');
await mate.goto(await invitationLink());
await title(mate, 'Band');
await mate.getByLabel('Work offline').check();
for (const [name, text] of [['Band', 'Drums'], ['Trip', 'Rope']]) {
  for (const page of [owner, mate]) {
    await press(page, name);
    await title(page, name);
  }
  await add(mate, text);
  await mate.getByLabel(text, { exact: true }).waitFor();
  await answer(owner, `Remove ${MARKUP} from the team`, 'accept');
  await members(owner, ['Owner']);
}
await mate.getByLabel('Work offline').uncheck();
async function toldOfBoth() {
  await mate.getByText('You are no longer in Trip. These changes of yours were not saved: Rope.').waitFor();
  await mate.getByText('You are no longer in Band. These changes of yours were not saved: Drums.').waitFor();
  assert.equal(await mate.locator('#notices p:visible').count(), 2);
}
await toldOfBoth();
await mate.reload();
await toldOfBoth();
await fitsPhone(mate);
await screenshot(mate, 'lost');
await dismiss(mate);
await dismiss(mate);
await mate.reload();
await shows(mate.locator('#teams button'), ["<img's Workspace"]);
await items(mate, []);
await notices(mate, []);
await state(mate, 'synced');

// The next person at the same browser starts with nothing of the last.
await press(owner, 'Sign out');
await owner.getByLabel('Your name').waitFor();
assert.deepEqual(await owner.evaluate(() => Object.keys(localStorage).filter((key) => /\bowner\b/.test(key))), []);
await enter(owner, 'Your name', 'Visitor');
await title(owner, "Visitor's Workspace");
await until('the list is drawn', () => owner.getByText('Nothing on this list yet').isVisible());
await shows(owner.locator('#teams button'), ["Visitor's Workspace"]);

assert.deepEqual(await owner.evaluate(async () => (await indexedDB.databases()).filter(({ name }) => name.includes('.owner.'))), []);

await finish(stored);
