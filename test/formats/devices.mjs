// Stock PouchDBs that can be saved in a sample, with their checkpoints, and loaded from it.
import { PouchDB, done, input, local, receive, remote, send } from '../harness/pouch.mjs';

const devices = {};

async function deviceNamed(name) {
  if (devices[name]) return devices[name];
  const { leaves = [], checkpoints = [] } = input.saved?.[name] ?? {};
  const db = local();
  db.id = async () => name; // A checkpoint's id comes from this one.
  await db.bulkDocs(leaves, { new_edits: false });
  for (const checkpoint of checkpoints) await db.put({ ...checkpoint, _rev: undefined });
  return (devices[name] = { db, checkpointIds: new Set() });
}

async function save({ db, checkpointIds }) {
  const leaves = [];
  for (const { id } of (await db.changes()).results) {
    leaves.push(...(await db.get(id, { open_revs: 'all', revs: true })).map(({ ok }) => ok));
  }
  const checkpoints = await Promise.all([...checkpointIds].map((id) => db.get(id).catch(() => [])));
  return { leaves, checkpoints: checkpoints.flat() };
}

for (let step = await receive(); step; step = await receive()) {
  const device = await deviceNamed(step.device);
  const { db } = device;
  for (const fields of step.write ?? []) {
    const { _rev } = await db.get(fields._id).catch(() => ({}));
    await db.put({ ...fields, _rev });
  }
  const downloaded = new Set();
  const server = remote(step.url, step.token, {
    fetch(target, request) {
      request.headers.set('Authorization', `Bearer ${step.token}`);
      const [checkpoint] = decodeURIComponent(target).match(/_local\/[^?]+/) ?? [];
      if (checkpoint) device.checkpointIds.add(checkpoint);
      if (target.includes('_bulk_get')) for (const { id } of JSON.parse(request.body).docs) downloaded.add(id);
      return PouchDB.fetch(target, request);
    },
  });
  // The second round brings back what the server made of the first one's push.
  for (let round = 0; round < 2 && !step.offline; round++) await db.sync(server);
  const { rows } = await db.allDocs({ include_docs: true, conflicts: true });
  const held = rows.map(({ id, doc }) => `${id}: ${doc.text}${doc._conflicts ? ', with conflicts' : ''}`);
  await send({ held, downloaded: [...downloaded].sort(), saved: await save(device) });
}
await done();
