// Times a push and a pull with stock PouchDB. The job comes on standard input, and the seconds go to standard output.
import { json } from 'node:stream/consumers';
import PouchDB from 'pouchdb';
import memoryAdapter from 'pouchdb-adapter-memory';

PouchDB.plugin(memoryAdapter);

/** @type {{url: string, header: string, value: string, documents: number, template: object, directions: string[]}} */
const job = await json(process.stdin);

const remote = new PouchDB(job.url, {
  fetch(url, request) {
    request.headers.set(job.header, job.value);
    return PouchDB.fetch(url, request);
  },
});

/** @param {PouchDB.Database} from @param {PouchDB.Database} to @returns {Promise<number>} */
async function secondsToReplicate(from, to) {
  const began = performance.now();
  const result = await from.replicate.to(to);
  if (result.docs_written !== job.documents) throw new Error(`${result.docs_written} of ${job.documents} documents arrived`);
  return (performance.now() - began) / 1000;
}

/** Sets a field in all documents. @param {PouchDB.Database} db @param {string} field */
async function setInAll(db, field) {
  const { rows } = await db.allDocs({ include_docs: true });
  for (let i = 0; i < rows.length; i += 500) await db.bulkDocs(rows.slice(i, i + 500).map(({ doc }) => ({ ...doc, [field]: true })));
}

let push, edit, clash, merged, pull;
if (job.directions.includes('push')) {
  const first = new PouchDB('first', { adapter: 'memory' });
  const run = Date.now();
  await first.bulkDocs(Array.from({ length: job.documents }, (_, i) => ({ ...job.template, _id: `doc${run}-${i}` })));
  push = await secondsToReplicate(first, remote);
  if (job.directions.includes('edit')) {
    await setInAll(first, 'edited');
    edit = await secondsToReplicate(first, remote);
  }
  if (job.directions.includes('clash')) {
    await setInAll(remote, 'theirs');
    await setInAll(first, 'ours');
    clash = await secondsToReplicate(first, remote);
    const { rows } = await remote.allDocs({ include_docs: true });
    merged = rows.filter(({ doc }) => doc && 'theirs' in doc && 'ours' in doc).length;
  }
}
if (job.directions.includes('pull')) pull = await secondsToReplicate(remote, new PouchDB('second', { adapter: 'memory' }));
console.log(JSON.stringify({ push, edit, clash, merged, pull }));
