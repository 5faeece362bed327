// A device in Node, and a network between it and the server that a case can watch and disturb.
import { randomUUID } from 'node:crypto';
import { gunzipSync } from 'node:zlib';
import { connect } from '../../client/couchgate.min.js';
import { PouchDB, devToken, input } from '../harness/pouch.mjs';

const realFetch = globalThis.fetch;

export const network = {
  /** The requests so far, as { method, path, body, zipped, at, signal, send }. The test's own have no signal. */
  seen: [],
  /** May answer a request in the server's place. */
  intercept: undefined,
  sent: (pattern) => network.seen.filter(({ method, path }) => pattern.test(`${method} ${path}`)),
};

globalThis.fetch = async (url, init = {}) => {
  const zipped = init.headers?.['content-encoding'] === 'gzip';
  const body = zipped ? String(gunzipSync(init.body)) : init.body;
  const request = { method: init.method ?? 'GET', path: String(url).slice(input.url.length), body, zipped, at: Date.now(), signal: init.signal };
  request.send = () => realFetch(url, init);
  network.seen.push(request);
  return (await network.intercept?.(request)) ?? request.send();
};

/** Answers the next requests that match with these replies, one each. An Error is a broken connection. */
export function failNext(pattern, ...replies) {
  network.intercept = ({ method, path }) => {
    const reply = pattern.test(`${method} ${path}`) ? replies.shift() : undefined;
    if (reply instanceof Error) throw reply;
    return reply;
  };
  return replies;
}

export const failure = (status, error, headers) => Response.json({ error, reason: `a made-up ${status}` }, { status, headers });

/** Connects a user. Gates with the same prefix are the same device. */
export function device(user, options = {}) {
  let token;
  return connect({
    url: input.url,
    user,
    PouchDB: PouchDB.defaults({ adapter: 'memory' }),
    prefix: randomUUID(),
    getToken: async ({ refresh }) => (token = (!refresh && token) || (await devToken(input.url, { sub: user }))),
    ...options,
  });
}

export const ownJobs = (gate, user) => gate.database('jobs', { tenant: `${user}_personal` });
export const ids = async (local) => (await local.allDocs()).rows.map((row) => row.id);

/** Collects an event's values. */
export function heard(source, type) {
  const events = [];
  source.on(type, (event) => events.push(event));
  return events;
}
