// The types that the package's files share. The public ones are in ../couchgate.d.ts.
export * from '../couchgate.js';

export type Local = PouchDB.Database<any>;

/** A database on the server. The two virtual tables and shared databases have no tenant. */
export interface Address {
  database: string;
  tenant?: string;
}

/** What the parts of one gate share. */
export interface Context {
  storage: import('./storage.js').Storage;
  http: import('./http.js').Http;
  tabs: import('./tabs.js').Tabs;
  paused: boolean;
  deviceName?: string;
  /** Aborts when the gate closes. */
  closed: AbortSignal;
}

export interface Device {
  id: string;
  name?: string;
}

/** One attempt at syncing a database, which lasts until something fails. */
export interface Link {
  local: Local;
  http: import('./http.js').Http;
  path: string;
  /** The name of the subset that `path` leads to. */
  subset?: string;
  /** Whether local documents may have `lazyAttachments`, and whether the pull leaves files on the server. */
  lazy?: boolean;
  skipsFiles?: boolean;
  signal: AbortSignal;
  fail(error: unknown): void;
}

export type Seq = string | number;

/** A reply of _changes. With seq_interval, most rows have no seq. */
export interface Page {
  results: { id: string; seq: Seq | null; deleted?: boolean; changes: { rev: string }[] }[];
  last_seq: Seq;
  pending?: number;
}

export interface Revision {
  id: string;
  rev: string;
}

export interface Refused extends Revision {
  reason: string;
  doc: import('../couchgate.js').Doc;
}

/** An error of the server's has its status, and its name is CouchDB's `error`. */
export type Failure = Error & { status?: number; retryAfter?: number };

/** What tabs tell each other. A tab hears its own messages too. */
export type Message =
  | { type: 'joined' | 'leading' | 'ping' | 'pong' | 'wipe' | 'worker' }
  | { type: 'written'; address: Address }
  | { type: 'wants'; addresses: Address[] }
  | { type: 'pause'; paused: boolean }
  | { type: 'check'; address: Address; ticket: string }
  | { type: 'checked'; ticket: string; error?: import('../couchgate.js').Status['error'] }
  | { type: 'status'; address: Address; status: import('../couchgate.js').Status }
  | { type: 'refused'; address: Address; refusals: Refused[] }
  | { type: 'lost'; unsynced: import('../couchgate.js').Unsynced; ticket: string }
  | { type: 'handled'; ticket: string; heard: boolean; failed: boolean }
  | { type: 'ended'; address: Address; destroyed: boolean; ticket: string };
