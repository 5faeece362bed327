// Two devices of one user, with attachments, deletions and a conflict made offline.
import { createHash } from 'node:crypto';
import { done, input, local, receive, remote, send, until } from '../harness/pouch.mjs';

const server = () => remote(input.url, input.token);
const idOf = (n) => `doc/${String(n).padStart(5, '0')}`;
const [phone, laptop] = [local(), local()];

function document(n) {
  const data = Buffer.alloc(2000, `\u0000\u00ff${n}`);
  return { _id: idOf(n), n, ...(n % 50 === 1 && { _attachments: { 'a b.bin': { content_type: 'image/png', data } } }) };
}

/** Every leaf revision, winner, body and attachment of a device. */
async function state(device) {
  const { results } = await device.changes({ style: 'all_docs', include_docs: true, attachments: true, conflicts: true });
  const rows = results
    .map(({ id, changes, doc }) => ({ id, leaves: changes.map((change) => change.rev).sort(), doc }))
    .sort((a, b) => (a.id < b.id ? -1 : 1));
  const summary = rows.map(({ id, leaves, doc }) => [id, leaves, doc._rev, doc._conflicts, doc.n, doc._attachments?.['a b.bin'].data]);
  const count = (has) => rows.filter((row) => has(row.doc)).length;
  return {
    digest: createHash('sha256').update(JSON.stringify(summary)).digest('hex'),
    counts: {
      live: count((doc) => !doc._deleted),
      deleted: count((doc) => doc._deleted),
      attachments: count((doc) => doc._attachments),
      conflicts: count((doc) => doc._conflicts),
    },
  };
}

/** Syncs both devices live, until each has seen a last word from the other. */
async function liveSync(round) {
  const syncs = [phone, laptop].map((device) => device.sync(server(), { live: true, retry: true, batch_size: 500 }));
  for (const [from, to, n] of [
    [phone, laptop, 2],
    [laptop, phone, 3],
  ]) {
    await until('the document is there', () => from.get(idOf(n)), 200_000);
    await from.put({ ...(await from.get(idOf(n))), n: round });
    await until('the other device has the edit', async () => (await to.get(idOf(n))).n === round, 200_000);
  }
  await Promise.all(syncs.map((sync) => (sync.cancel(), sync)));
}

const documents = Array.from({ length: input.count }, (_, n) => document(n));
await phone.bulkDocs(documents.filter((doc) => doc.n % 2 === 0));
await laptop.bulkDocs(documents.filter((doc) => doc.n % 2 === 1));
await liveSync('first');

await phone.put({ ...(await phone.get(idOf(4))), n: 'phone' });
await laptop.put({ ...(await laptop.get(idOf(4))), n: 'laptop' });
for (let n = 0; n < input.count; n += 100) await laptop.remove(await laptop.get(idOf(n)));
await liveSync('second');
await send(await state(phone));

await receive();
const tablet = local();
await tablet.replicate.from(server(), { batch_size: 500 });
await done([(await state(laptop)).digest, (await state(tablet)).digest]);
