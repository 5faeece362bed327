// One stock PouchDB with a live sync. For each step it makes an edit, if any, and waits until it holds what the test wants.
import { isDeepStrictEqual } from 'node:util';
import { done, input, local, receive, remote, send, surviveRestarts, until } from '../harness/pouch.mjs';

surviveRestarts();

const db = local();
const errors = [];
const denied = [];
const startSync = () => db.sync(remote(input.url, input.token), { live: true, retry: true, back_off_function: () => 100 })
  .on('error', (error) => errors.push(String(error)))
  .on('denied', ({ doc }) => denied.push(doc.reason));
let sync = startSync();

for (let step = await receive(); step; step = await receive()) {
  const { edit, want } = step;
  if (step.reopen) {
    sync.cancel();
    sync = startSync();
  }
  if (edit) {
    const { id, ...fields } = edit;
    await db.put({ ...(await db.get(id).catch(() => ({ _id: id }))), ...fields });
  }
  let held;
  await until(`the device holds ${want}`, async () => {
    const { rows } = await db.allDocs({ include_docs: true, conflicts: true });
    held = rows.map(({ doc }) => `${doc._id} ${doc.assignee} ${doc.status}${doc._conflicts ? ' with a conflict' : ''}`);
    return isDeepStrictEqual(held, want);
  }, 50_000).catch(() => {});
  await send({ held, errors, denied });
}
await done();
