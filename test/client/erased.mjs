// A user erases themselves, and their provider goes on giving their devices tokens.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { done, until } from '../harness/pouch.mjs';
import { device, ids, ownJobs } from './device.mjs';
import { allDone, rest, scenario } from './steps.mjs';

const root = await rest('root');
const prefix = randomUUID();
const erased = { name: 'user_erased', status: 403 };
const isBlocked = (gate) => until('the device hears of the erasure', () => gate.teams.synced().catch(({ name }) => name === erased.name));
let phone = device('ann', { prefix });

await scenario('no device of theirs signs them up again', async () => {
  await ownJobs(phone, 'ann').local.put({ _id: 'old' });
  await Promise.all([ownJobs(phone, 'ann').synced(), phone.profile.synced()]);
  await phone.teams.synced();
  assert.equal((await phone.fetch('/__users/me/erase', { method: 'POST' })).status, 200);
  await phone.teams.create('Made before the erasure');
  const laptop = device('ann'); // It never gets the profile.
  await assert.rejects(laptop.teams.synced(), { status: 403, message: /asked to be erased/ });
  await Promise.all([phone, laptop].map(isBlocked));
  await Promise.all([phone.close(), laptop.close()]);
  phone = device('ann', { prefix });
  await assert.rejects(ownJobs(phone, 'ann').synced(), erased);
  assert.equal((await phone.fetch('/__users/me')).status, 403);
  await root('GET', '/__users/ann', undefined, 404);
});

await scenario('a new sign-in does, and gets nothing from the old device', async () => {
  const tablet = device('ann');
  await tablet.profile.synced();
  const { _id, personalTenantId: tenant } = await tablet.profile.get();
  assert.notEqual(_id, 'user_ann');
  await assert.rejects(phone.teams.synced(), erased);

  await phone.close({ wipe: true });
  phone = device('ann', { prefix });
  await phone.profile.synced();
  const jobs = phone.database('jobs', { tenant });
  await Promise.all([jobs.synced(), phone.teams.synced()]);
  assert.deepEqual([(await phone.profile.get())._id, await ids(jobs.local), (await phone.teams.list()).length], [_id, [], 1]);
  await Promise.all([phone.close(), tablet.close()]);
});

await allDone();
await done();
