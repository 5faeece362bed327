// A device whose user switches between two organizations, and is then removed from the first.
import assert from 'node:assert/strict';
import { connect } from '../../client/couchgate.min.js';
import { PouchDB, call, done, input, receive, send, until } from '../harness/pouch.mjs';

let token = input.here;
const gate = connect({ url: input.url, user: 'dan', PouchDB: PouchDB.defaults({ adapter: 'memory' }), getToken: async () => token });
let lost;
gate.on('lost', ({ docs }) => void (lost = docs.map((doc) => doc._id)));
const north = gate.database('notes', { tenant: 'org:north' });
await Promise.all([north.synced(), gate.teams.synced()]);

async function editWhileElsewhere(_id) {
  token = input.elsewhere;
  await north.local.put({ _id });
  await until('the sync waits', () => north.status.error?.name === 'other_organization');
  assert.equal(north.status.state, 'blocked');
}

await editWhileElsewhere('kept');
await gate.database('notes', { tenant: 'org:south' }).synced();
assert.equal(lost, undefined);
const synced = north.synced();
await gate.teams.synced();
token = input.here;
await synced;
await call('GET', `${input.url}/t/org:north/notes/kept`, { token, want: 200 });

await editWhileElsewhere('unsent');
await send({});
await receive();
await until('the organization is lost', () => lost);
await gate.close();
await done({ lost });
