/** Opens a user's data on this device, and keeps it in sync. It needs no network. */
export function connect<Local>(options: Options<Local>): Gate<Local>;

export interface Options<Local> {
  url: string;
  /** PouchDB 8 or 9, or what `PouchDB.defaults()` returns. */
  PouchDB: new (name: string) => Local;
  /** A stable id of the signed-in user: at best their token's `sub`, or their id or email on the server. */
  user: string;
  /** One of those three, if `user` is none of them. */
  account?: string;
  /** Gives the current token, or with `refresh` a new one. */
  getToken(options: { refresh: boolean }): string | null | undefined | Promise<string | null | undefined>;
  /** Begins the name of each local database. */
  prefix?: string;
  /** False leaves it to the app to ask the browser for persistent storage. */
  persist?: boolean;
  /** What the server's console calls this device. */
  deviceName?: string;
}

export interface Listenable<Events> {
  /** Returns a function that removes the listener. */
  on<Type extends keyof Events>(type: Type, listener: (event: Events[Type]) => unknown): () => void;
}

export interface Gate<Local> extends Listenable<{ refused: Refusal; lost: Unsynced; closed: { wiped: boolean } }> {
  database(name: string, place: Place & Scope): Database<Local>;
  readonly profile: Profile<Local>;
  readonly teams: Teams<Local>;
  /** Signs and retries your own requests and replications. */
  readonly fetch: typeof fetch;
  /** A URL that opens one attachment without a token. `ttl` is in seconds. */
  signUrl(name: string, attachment: Place & { id: string; attachment: string; ttl?: number }): Promise<string>;
  /** The edits that the server lacks, in all of this user's databases on the device. */
  unsynced(): Promise<Unsynced[]>;
  /** Stops syncing, in all tabs, until `resume`. */
  pause(): void;
  resume(): void;
  /** With `wipe`, closes the user's other tabs too and destroys their local databases. */
  close(options?: { wipe?: boolean }): Promise<void>;
}

export type Place = { tenant: string } | { shared: true };

/** How much of a database the device holds. It needs an app with rules. */
export interface Scope {
  /** The choice until `select` changes it. */
  subsets?: Subsets;
  /** Lists a document's files in its `lazyAttachments`, and fetches each when `attachmentUrl` first asks. */
  attachments?: 'lazy';
  /** The bytes of such files that stay on the device. The default is 200 MiB. */
  cacheSize?: number;
}

/** Names from the rules' `subsets`, with their `args`. */
export type Subsets = Record<string, object>;

export interface Database<Local> extends Listenable<{ status: Status; refused: Refusal; lost: Unsynced }> {
  readonly local: Local;
  readonly status: Status;
  /** Resolves when nothing is left to pull or push. It waits while offline, and rejects when blocked, lost or closed. */
  synced(): Promise<void>;
  /** Calls back with the matching documents, and again when they change. Returns a function that stops it. */
  watch<T = Doc>(query: Query<T>, callback: (docs: T[]) => unknown, onError?: (error: unknown) => unknown): () => void;
  /** Changes what the device holds, and waits as `synced` does. Null is the whole database. */
  select(subsets: Subsets | null): Promise<void>;
  /** A document's versions on the server, the newest first: 50, or `limit`, `before` a revision. */
  history(id: string, options?: { limit?: number; before?: string }): Promise<Version[]>;
  /** Writes one of those versions again. It rejects with 409 if the document has changed since `current`, or else since `history`. */
  restore(id: string, rev: string, current?: string): Promise<void>;
  /** The refused edits that the server keeps. `doc` is null if it had no room. */
  refusals(): Promise<{ id: string; rev: string; reason: string; at: string; doc: Doc | null }[]>;
  dismiss(refusal: { id: string; rev: string }): Promise<void>;
  /** Has a refused edit judged again. It rejects with 403 if it is refused again. */
  retry(refusal: { id: string; rev: string }): Promise<void>;
  /** The documents with several live versions, the winner first. */
  conflicts(): Promise<{ id: string; versions: Doc[] }[]>;
  /** Leaves one version: the given content, or what a function makes of the versions. It rejects with 409 if they have changed. */
  resolve(id: string, choice: ((versions: Doc[]) => object | Promise<object>) | object): Promise<void>;
  /** Gives a document the server's content again, as after a refusal. It never changes the server. */
  revert(id: string): Promise<void>;
  /** A URL for an `<img>`: of the local attachment, or else a signed one. */
  attachmentUrl(id: string, attachment: string): Promise<{ url: string; release(): void }>;
  /** The sync stops when a database's last handle is closed. */
  close(): void;
}

export interface Query<T = Doc> {
  where?: (doc: T) => unknown;
  /** A field's name, or a comparison. The default is `_id`. */
  sort?: string | ((a: T, b: T) => number);
  descending?: boolean;
  limit?: number;
  /** Gives a document in conflict its `_conflicts`. */
  conflicts?: boolean;
}

export interface Profile<Local> extends Database<Local> {
  /** Undefined until the first sync. */
  get(): Promise<User | undefined>;
}

export interface Teams<Local> extends Database<Local> {
  list(): Promise<Team[]>;
  /** Works offline. Returns the team's id. */
  create(name: string, metadata?: object): Promise<string>;
  invite(team: string, options?: { role?: Role; email?: string; expiresIn?: number | string; groups?: string[] }): Promise<{ token: string }>;
  /** Returns the team's id. */
  accept(token: string): Promise<string>;
  members(team: string): Promise<{ userId: string; name?: string; role: Role; joinedAt: string }[]>;
  leave(team: string): Promise<void>;
  remove(team: string, user: string): Promise<void>;
}

export interface Status {
  state: 'syncing' | 'synced' | 'offline' | 'blocked' | 'paused' | 'lost' | 'closed';
  /** Changes pulled, while it catches up. */
  progress?: { done: number; total: number };
  /** Why it is offline or blocked. `status` is the server's, if it answered. */
  error?: { name: string; message: string; status?: number };
}

export interface Refusal {
  database: string;
  tenant?: string;
  id: string;
  rev: string;
  reason: string;
  doc: Doc;
}

export interface Version {
  rev: string;
  at?: string;
  by?: string;
  changed: string[];
  overwrote?: string[];
  deleted?: boolean;
  doc: Doc;
}

export interface Unsynced {
  database: string;
  tenant?: string;
  /** With their attachments, in base64. */
  docs: Doc[];
}

export type Role = 'owner' | 'admin' | 'member' | 'viewer';

export interface Doc {
  _id: string;
  _rev: string;
  _deleted?: boolean;
  [field: string]: any;
}

export interface User extends Doc {
  name?: string;
  email?: string;
  personalTenantId: string;
  tenants: { tenantId: string; role: Role; personal: boolean; groups?: string[] }[];
}

export interface Team extends Doc {
  name: string;
  /** The owner and the members, once the server has the team. */
  userId?: string;
  userIds?: string[];
  metadata?: { isPersonal?: boolean; [field: string]: unknown };
}

/** Keeps a password user signed in, with a device key. */
export function passwordAccount(options: AccountOptions): Account;

export interface AccountOptions {
  url: string;
  /** Where the key is kept. The default is `localStorage`. */
  storage?: { getItem(name: string): string | null | undefined; setItem(name: string, value: string): void; removeItem(name: string): void };
}

export interface Account {
  /** The id of the user who is signed in, for `connect`. It needs no network. */
  readonly user: string | undefined;
  getToken(): string | undefined;
  /** Returns the user's id. */
  logIn(login: { username?: string; emailAddress?: string; password: string; deviceName?: string }): Promise<string>;
  /** Signs the user's other devices out. This one stays signed in. */
  changePassword(currentPassword: string, newPassword: string): Promise<void>;
  /** Forgets the key, and revokes it if the server answers. */
  logOut(): Promise<{ revoked: boolean }>;
}
