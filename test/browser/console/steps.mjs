// What the console's scripts share: one window, of the size that the test asks for.
import assert from 'node:assert/strict';
import { call, devToken, input, send } from '../../harness/pouch.mjs';
import { newWindow, press } from '../browser.mjs';

export const api = async (method, path, token, body, want = [200, 201]) => (await call(method, input.url + path, { token, body, want })).body;
export const admin = await devToken(input.url, { sub: 'root', admin: true });

export const page = await newWindow({ viewport: input.viewport });
export const dialog = page.getByRole('dialog');
export const card = (name) => page.getByRole('region', { name, exact: true });
export const follow = (name, within = page.getByRole('main')) => within.getByRole('link', { name, exact: true }).first().click();
export const section = (name) => follow(name, page.getByRole('navigation', { name: 'Sections' }));
export const said = (text) => page.getByText(text).first().waitFor();

export async function confirm(opener, action, report) {
  if (opener) await press(page, opener);
  await press(dialog, action);
  await said(report);
}

/** Finds a person in the open dialog, and chooses them. */
export async function choose(search, name) {
  await dialog.getByRole('searchbox').fill(search);
  await dialog.getByRole('radio', { name }).check();
}

/**
 * Checks that the page needs no sideways scrolling, and that no name or document has become markup.
 * It also reports to the test, so that a failure shows how far it came.
 */
export async function looksRight(name) {
  await page.locator('.skeleton').first().waitFor({ state: 'detached' });
  if (input.screenshots) await page.screenshot({ path: `${input.screenshots}/${name}-${input.viewport.width}.png`, fullPage: !(await dialog.count()) });
  const overflows = await page.evaluate(() => [document.documentElement, ...document.querySelectorAll('dialog')].some((box) => box.scrollWidth > box.clientWidth));
  assert.ok(!overflows, `${name} is wider than the window`);
  assert.equal(await page.locator('.injected').count(), 0);
  await send(name);
}

/** Presses a button, and returns the file that the browser saves. */
export async function downloadBy(name) {
  const [download] = await Promise.all([page.waitForEvent('download'), press(page, name)]);
  return Buffer.concat(await (await download.createReadStream()).toArray());
}
