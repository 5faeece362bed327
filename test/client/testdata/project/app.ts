// An app that uses the installed package. It must pass tsc --strict.
import { connect, type Refusal, type Status } from 'couchgate-client';
import PouchDB from 'pouchdb';
import { show } from './list.js';

const url = new URLSearchParams(location.search).get('server') ?? '';
const gate = connect({
  url,
  PouchDB,
  user: 'packed',
  getToken: async () => (await (await fetch(`${url}/__dev/token`, { method: 'POST', body: '{"sub":"packed"}' })).json()).token,
});
const jobs = gate.database('jobs', { tenant: 'packed_personal' });
jobs.on('status', ({ state }: Status) => (document.title = state));
gate.on('refused', ({ reason }: Refusal) => alert(reason));
await jobs.local.bulkDocs([{ _id: 'from-vite' }, { _id: 'other' }]);
await jobs.synced();
show(gate);

export function mistakes() {
  new PouchDB(url, { fetch: gate.fetch });
  // @ts-expect-error There is no such event.
  jobs.on('change', () => {});
  // @ts-expect-error A watch can be given the documents' type.
  jobs.watch<{ due: number }>({ sort: 'due' }, (docs) => docs[0].dew);
  // @ts-expect-error A database needs a tenant.
  gate.database('jobs');
  // @ts-expect-error local has PouchDB's own type.
  jobs.local.putt({});
}
