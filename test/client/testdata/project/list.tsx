// The hooks at work. The list changes its filter once, which must leave nothing of the first one.
import type { Gate } from 'couchgate-client';
import { useDatabase, useDocuments, useStatus } from 'couchgate-client/react';
import { StrictMode, useEffect, useState } from 'react';
import { createRoot } from 'react-dom/client';

function List({ gate }: { gate: Gate<PouchDB.Database> }) {
  const [prefix, setPrefix] = useState('other');
  const jobs = useDatabase(gate, 'jobs', { tenant: 'packed_personal' });
  const docs = useDocuments(jobs, { where: (doc) => doc._id.startsWith(prefix) }, [prefix]);
  const state = useStatus(jobs)?.state;
  useEffect(() => {
    if (docs?.[0]?._id === 'other') setPrefix('from');
    else if (docs?.length === 2) jobs?.local.put({ _id: 'from-react' });
  }, [docs]);
  return state === 'synced' && docs?.length === 3 && docs.map((doc) => doc._id).join(' ');
}

export function show(gate: Gate<PouchDB.Database>) {
  createRoot(document.body).render(<StrictMode><List gate={gate} /></StrictMode>);
}
