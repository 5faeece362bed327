// What this folder's scripts share. They run under runScript, in scripts_test.go.
import { call, devToken, input, receive, send } from '../harness/pouch.mjs';

/** Runs one case, and tells the test, so that a failure shows which it was. */
export async function scenario(name, work) {
  if (process.env.ONLY && !name.includes(process.env.ONLY)) return;
  await send({ scenario: name });
  await work();
}

/** Has the test `stop` or `start` the server, `add rules` to it, or `replace` it by one with an empty store. */
export async function server(action) {
  await send({ action });
  await receive();
}

export const allDone = () => send({ action: 'done' });

/** A user's own requests, past the client. */
export async function rest(sub) {
  const token = await devToken(input.url, { sub });
  return async (method, path, body, want = [200, 201]) => (await call(method, input.url + path, { token, body, want })).body;
}

/** Makes a team, and returns its id. */
export async function teamOf(owner, mate, role = 'member') {
  const { _id } = await owner('POST', '/__tenants', { name: 'Team' });
  const { token } = await owner('POST', `/__tenants/${_id}/invitations`, { role });
  await mate('POST', '/__invitations/accept', { token });
  return _id;
}

export const numbered = (count, prefix = 'doc') => Array.from({ length: count }, (_, i) => ({ _id: `${prefix}${i}`, n: i }));
export const attachment = (text, content_type = 'text/plain') => ({ content_type, data: Buffer.from(text).toString('base64') });
