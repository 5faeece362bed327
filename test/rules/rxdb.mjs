// RxDB as ann, with the wrapper that docs/merging.md shows. The test makes the changes on the server.
import { isDeepStrictEqual } from 'node:util';
import { createRxDatabase } from 'rxdb';
import { replicateCouchDB } from 'rxdb/plugins/replication-couchdb';
import { getRxStorageMemory } from 'rxdb/plugins/storage-memory';
import { done, input, receive, send, until } from '../harness/pouch.mjs';

const { skipRefused } = await import(`data:text/javascript,${encodeURIComponent(`export ${input.wrapper}`)}`);
let waiting = false;
async function signedFetch(url, request = {}) {
  const response = await fetch(url, { ...request, headers: { ...request.headers, authorization: `Bearer ${input.token}` } });
  waiting ||= url.includes('longpoll');
  return response;
}

const db = await createRxDatabase({ name: 'rx', storage: getRxStorageMemory(), multiInstance: false });
const text = { type: 'string', maxLength: 99 };
const schema = { version: 0, primaryKey: 'id', type: 'object', properties: { id: text, assignee: text, status: text }, required: ['id'] };
const { jobs } = await db.addCollections({ jobs: { schema } });
const replication = replicateCouchDB({
  replicationIdentifier: 'jobs', collection: jobs, url: `${input.url}/`, fetch: skipRefused(signedFetch), live: true, pull: { heartbeat: 100 }, push: {},
});
const errors = [];
replication.error$.subscribe((error) => errors.push(String(error)));
// Its feed starts from now, so it would miss a change that came before it was open.
await until('the feed is open', () => waiting);

for (let step = await receive(); step; step = await receive()) {
  const { edit, want } = step;
  if (edit) {
    const job = await jobs.findOne(edit.id).exec();
    await (job ? job.patch(edit) : jobs.insert(edit));
  }
  let held;
  await until(`RxDB holds ${want}`, async () => {
    await replication.awaitInSync();
    held = (await jobs.find().exec()).map((job) => `${job.id} ${job.assignee} ${job.status}`);
    return isDeepStrictEqual(held, want);
  }, 50_000).catch(() => {});
  await send({ held, errors });
}
await done();
