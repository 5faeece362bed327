import type { Database, Doc, Gate, Place, Query, Scope, Status } from './couchgate.js';

/** Keeps a database open while the component is mounted. Undefined at first, and without a place. */
export function useDatabase<Local>(gate: Gate<Local>, name: string, place: (Place & Scope) | undefined): Database<Local> | undefined;
/** The result of `watch`. Undefined until it has been read. `deps` lists the values that the query's functions use. */
export function useDocuments<T = Doc>(db: Database<unknown> | undefined, query?: Query<T>, deps?: readonly unknown[]): T[] | undefined;
export function useStatus(db: Database<unknown> | undefined): Status | undefined;
