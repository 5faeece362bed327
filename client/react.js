// Hooks for React 18 or later. This file is packed as it is.
import { useEffect, useMemo, useState, useSyncExternalStore } from 'react';
/** @import { Database, Doc, Gate, Place, Query, Scope } from './couchgate.js' */

/**
 * @template Local
 * @param {Gate<Local>} gate
 * @param {string} name
 * @param {Place & Scope} [place]
 */
export function useDatabase(gate, name, place) {
  const key = useMemo(() => ({}), [gate, name, JSON.stringify(place)]);
  const [opened, setOpened] = useState(/** @type {{ key?: object, db?: Database<Local> }} */ ({}));
  useEffect(() => {
    const db = place && gate.database(name, place);
    setOpened({ key, db });
    return () => db?.close();
  }, [key]);
  return opened.key === key ? opened.db : undefined;
}

/**
 * @param {Database<unknown> | undefined} db
 * @param {Query} [query]
 * @param {readonly unknown[]} [deps]
 */
export function useDocuments(db, query = {}, deps = []) {
  // The query's functions are new at each render, so only deps can tell when they have changed.
  const key = useMemo(() => ({}), [db, JSON.stringify(query), ...deps]);
  const [result, setResult] = useState(/** @type {{ key?: object, docs?: Doc[], error?: unknown }} */ ({}));
  useEffect(() => db?.watch(query, (docs) => setResult({ key, docs }), (error) => setResult({ key, error })), [key]);
  if (result.key !== key) return undefined;
  if (result.error) throw result.error;
  return result.docs;
}

/** @param {Database<unknown> | undefined} db */
export function useStatus(db) {
  const subscribe = useMemo(() => (/** @type {() => void} */ changed) => db?.on('status', changed) ?? (() => {}), [db]);
  return useSyncExternalStore(subscribe, () => db?.status, () => undefined);
}
