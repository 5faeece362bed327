// Times a sync, a watch or a change of subsets in Chromium. The job comes on standard input, and the figures go to standard output.
import { createRequire } from 'node:module';
import { json } from 'node:stream/consumers';
import { chromium } from 'playwright-core';

/* global PouchDB, connect */

const job = await json(process.stdin);
// A profile of its own keeps IndexedDB on disk. A private window's would be in memory.
const browser = await chromium.launchPersistentContext(job.profile, {
  executablePath: job.chromium,
  args: ['--disable-gpu', '--no-first-run', '--disable-background-networking', '--disable-component-update'],
});
const [page] = browser.pages();
await page.goto(job.page);
await page.addScriptTag({ path: createRequire(import.meta.url).resolve('pouchdb/dist/pouchdb.min.js') });
if (job.url) await page.evaluate(async (url) => void ({ connect: globalThis.connect } = await import(`${url}/__client/couchgate.js`)), job.url);
await page.waitForTimeout(1000); // Chromium is still busy starting.

/** A first sync, or with `edits` their push. */
async function sync({ url, stock, token, tenant, database, documents, edits, scope }) {
  // Both clients are held to one meaning of quiet: the last reply has come, and only a feed that waits is open.
  let [requests, open, lastReply] = [0, 0, 0];
  const plainFetch = fetch;
  globalThis.fetch = (target, init) => {
    requests++;
    if (/feed=longpoll|__changes/.test(target)) return plainFetch(target, init);
    open++;
    return plainFetch(target, init).finally(() => ([open, lastReply] = [open - 1, performance.now()]));
  };

  const start = () => connect({ url, PouchDB, user: 'bench', getToken: () => token });
  const gate = edits && !stock ? start() : undefined;
  gate?.pause();
  let db = gate?.database(database, { tenant });
  let local = stock ? edits && new PouchDB('stock') : db?.local;
  if (edits) {
    // Half of the documents are edited a second time, and so have a history.
    const rows = await local.bulkDocs(edits);
    await local.bulkDocs(edits.flatMap((doc, i) => (i % 2 ? { ...doc, _rev: rows[i].rev, done: true } : [])));
  }

  const began = performance.now();
  let arrived;
  if (stock) {
    local ??= new PouchDB('stock');
    const remote = new PouchDB(stock, { headers: { Authorization: `Bearer ${token}` }, fetch: globalThis.fetch });
    await new Promise((resolve, reject) => {
      local.sync(remote, { live: true, retry: true }).on('error', reject).on('change', ({ change }) => change.docs_written === documents && resolve());
    });
    arrived = performance.now();
  } else {
    gate?.resume();
    db ??= start().database(database, { tenant, ...scope });
    local = db.local;
    db.on('status', ({ progress }) => progress?.done === documents && (arrived = performance.now()));
    await db.synced();
  }
  const ended = performance.now();
  while (open || performance.now() - Math.max(lastReply, ended) < 2500) await new Promise((resolve) => setTimeout(resolve, 250));

  const onServer = () => plainFetch(stock ?? `${url}/t/${tenant}/${database}`, { headers: { Authorization: `Bearer ${token}` } }).then((reply) => reply.json());
  // PouchDB's own count leaves out the documents that arrive with attachments.
  const doc_count = edits ? (await onServer()).doc_count : (await local.allDocs()).rows.length;
  if (doc_count !== documents) throw new Error(`${doc_count} of ${documents} documents arrived`);
  return { arrived: (arrived - began) / 1000, quiet: (Math.max(lastReply, ended) - began) / 1000, requests };
}

async function watch({ url, token, tenant, database, documents }) {
  const gate = connect({ url, PouchDB, user: 'bench', getToken: () => token });
  const db = gate.database(database, { tenant });
  await db.synced();
  gate.pause(); // The push would read each change too.
  const began = performance.now();
  let called;
  const next = () => new Promise((resolve) => (called = resolve));
  db.watch({ where: (doc) => doc.kind === 'note', sort: 'text' }, (result) => called({ docs: result, at: performance.now() }));
  const { docs, at: loaded } = await next();
  if (docs.length !== documents) throw new Error(`the watch has ${docs.length} of ${documents} documents`);

  // Counts the documents that IndexedDB hands over, by whichever call.
  let read = 0;
  const seen = new WeakSet();
  for (const [{ prototype }, name] of [[globalThis.IDBRequest, 'result'], [globalThis.IDBCursorWithValue, 'value']]) {
    const { get } = Object.getOwnPropertyDescriptor(prototype, name);
    Object.defineProperty(prototype, name, { get() {
      const value = get.call(this);
      for (const doc of [value].flat()) if (doc?.kind === 'note' && !seen.has(doc) && seen.add(doc)) read++;
      return value;
    } });
  }
  const times = [];
  for (let i = 0; i < 21; i++) {
    const result = next();
    await db.local.put({ ...docs[i * 7], text: `moved ${i}` });
    const stored = performance.now();
    times.push((await result).at - stored);
    await new Promise((resolve) => setTimeout(resolve, 100));
  }
  times.sort((a, b) => a - b);
  return { first: loaded - began, median: times[10], slowest: times[20], read: read / times.length };
}

/** Has a large project leave the device, and then adds a small one to the open jobs. */
async function choose({ url, token, tenant, documents }) {
  const gate = connect({ url, PouchDB, user: 'bench', getToken: () => token });
  const db = gate.database('jobs', { tenant, subsets: { projects: { ids: ['large'] } }, attachments: 'lazy' });
  // The files on disk shrink only when Chromium chooses, so this adds up the records.
  async function storedBytes() {
    const result = (request) => new Promise((resolve, reject) => Object.assign(request, { onsuccess: () => resolve(request.result), onerror: reject }));
    const stored = await result(globalThis.indexedDB.open(`_pouch_${db.local.name}`));
    const stores = await Promise.all([...stored.objectStoreNames].map((name) => result(stored.transaction(name).objectStore(name).getAll())));
    stored.close();
    return JSON.stringify(stores).length;
  }
  async function mustHold(count) {
    const { doc_count } = await db.local.info();
    if (doc_count !== count) throw new Error(`the device holds ${doc_count} documents, not ${count}`);
  }
  await db.synced();
  await mustHold(documents);
  const bytesBefore = await storedBytes();
  await db.select({ projects: { ids: [] } });
  await mustHold(0);
  const bytesAfter = await storedBytes();

  await db.select({ open: {} });
  let fetched = 0;
  const plainFetch = fetch;
  globalThis.fetch = (target, init) => {
    if (target.includes('/jobs/') && target.includes('_bulk_get')) fetched += JSON.parse(init.body).docs.length;
    return plainFetch(target, init);
  };
  await db.select({ open: {}, projects: { ids: ['small'] } });
  await mustHold(documents / 5 + documents / 10);
  return { fetched, bytesBefore, bytesAfter };
}

console.log(JSON.stringify(await page.evaluate({ sync, watch, choose }[job.work], job)));
await browser.close();
