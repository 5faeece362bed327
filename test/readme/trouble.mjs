// What a copy of the demo, and the console, show while they load and when they fail.
import assert from 'node:assert/strict';
import { finish, newWindow, press, shows } from '../browser/browser.mjs';
import { call, devToken, input } from '../harness/pouch.mjs';

const token = await devToken(input.url, { sub: 'root', admin: true });
const { body: team } = await call('POST', `${input.url}/__tenants`, { token, body: { name: 'Trip' }, want: 200 });
const { body: invitation } = await call('POST', `${input.url}/__tenants/${team._id}/invitations`, { token, body: { role: 'member' }, want: 201 });

const page = await newWindow({ origins: [input.url, input.copy], serviceWorkers: 'block' });
const title = (text) => shows(page.getByRole('heading', { level: 1 }), [text]);
async function without(pattern, look) {
  await page.route(pattern, (route) => route.abort());
  await look();
  await page.unroute(pattern);
}

await page.goto(`${input.copy}/#invite=${invitation.token}`);
await page.getByLabel('Your name').fill('Ann');
await without('**/__dev/token', async () => {
  await press(page, 'Sign in');
  await page.getByRole('alert').getByText(`Cannot reach ${input.url}`).waitFor();
});
await press(page, 'Sign in');
await title('Trip');
assert.ok(await page.getByText('Invite someone').isHidden(), 'a member may not invite');

await without('**/main.js', async () => {
  await page.goto(`${input.url}/__console/`);
  await page.getByText('Loading the console').waitFor();
});
await page.reload();
await press(page, 'Sign in as the dev administrator');
await title('Overview');
for (const kind of ['User', 'Tenant']) {
  await without('**/api/v1/admin/**', async () => {
    await page.goto(`${input.url}/__console/#/${kind.toLowerCase()}s/nobody`);
    await title(kind);
    await page.getByText('The server cannot be reached.').waitFor();
  });
  await press(page, 'Try again');
  await page.getByText(`${kind} not found`).waitFor();
  assert.equal(await page.title(), `${kind} · couchgate console`);
  await page.getByRole('link', { name: `← ${kind}s` }).click();
  await title(`${kind}s`);
}

await finish();
