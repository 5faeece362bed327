// What the model test knows: the rules, written again in JavaScript, and each version that the server may have had, and when.

const restOf = (create = 'true') => `
create: doc.author == user.id && !doc.forbidden && (${create})
update: "!doc.forbidden && !('author' in changed)"
delete: old.author == user.id || user.role != 'member'
subsets:
  mine: doc.assignee == user.id
  groups: doc.group in args.names
`;
const isStaff = (user) => user.role === 'owner' || user.role === 'admin';
const followsParent = "doc.parent != '' && readable(doc.parent)";

/** Each read is an "or" of single fields, so a merge of two versions is readable only if one of them is. */
export const ruleSets = [
  {
    yaml: `read: user.role in ['owner', 'admin'] || doc.assignee == user.id${restOf()}`,
    read: (user, doc) => isStaff(user) || doc.assignee === user.id,
  },
  {
    yaml: `read: user.role == 'owner' || doc.assignee == user.id || doc.group in user.groups || ${followsParent}${restOf("doc.parent == '' || readable(doc.parent)")}`,
    read: (user, doc) => user.role === 'owner' || doc.assignee === user.id || user.groups.includes(doc.group),
    relations: true,
  },
  {
    yaml: `read: doc.author == user.id || doc.group in user.groups${restOf()}`,
    read: (user, doc) => doc.author === user.id || user.groups.includes(doc.group),
  },
  { yaml: restOf(), read: () => true },
];

const maxLookups = 10;

function reads(access, user, doc, versionsOf) {
  let docs = [doc];
  for (let lookups = 0; lookups <= (access.rules.relations ? maxLookups : 0); lookups++) {
    if (docs.some((one) => access.rules.read(access.users[user], one))) return true;
    docs = [...new Set(docs.map((one) => one.parent))].flatMap(versionsOf);
  }
  return false;
}

export const selects = (choice, user, doc) => !choice || (choice.mine && doc.assignee === `user_${user}`) || choice.groups?.names.includes(doc.group);

/** The documents anywhere in a reply. */
function documentsIn(text) {
  const found = [];
  try {
    JSON.parse(text, (_, value) => (value?._id && value.text && found.push(value), value));
  } catch {
    // It is an attachment.
  }
  return found;
}

export class Ledger {
  problems = [];
  counts = {
    acknowledged: 0, refused: 0, conflicts: 0, attachments: 0, withdrawn: 0, regained: 0, kills: 0, rules: 0, hidden: 0,
    inherited: 0, outsideSubset: 0, deletedCopies: 0, keptInRecovery: 0,
  };

  /** The ids that the source had when sync was last quiet. */
  existing = [];

  /** Counts up at each event, so that the ledger can tell what was true at the same time. */
  #clock = 0;
  /** When each secret was made. No revision with it was written earlier. */
  #secrets = new Map();
  /** Each state of the rules and memberships, with the time until which it may have been in force. */
  #access;
  /** Each version, with the time until which its fields may have been a leaf's in the source. */
  #versions = [];
  #traces = new Map();
  /** Whether a user held a document when sync was last quiet. It has no entry if they never did. */
  #held = new Map();

  constructor(users) {
    const memberships = users.map((name) => [name, { id: `user_${name}`, role: name === 'boss' ? 'owner' : 'member', groups: [] }]);
    this.#access = [{ to: Infinity, rules: { read: () => true }, users: Object.fromEntries(memberships) }];
  }

  newSecret() {
    const secret = `secret-${++this.#clock}-`;
    this.#secrets.set(secret, this.#clock);
    return secret;
  }

  /** The live leaves that a user may read now, the winner first. */
  readable(user, id, inSource) {
    const live = (of) => (inSource.get(of) ?? []).filter((leaf) => !leaf._deleted);
    const may = (leaf) => reads(this.#access.at(-1), user, leaf, (parent) => live(parent).slice(0, 1));
    return live(id).length > 0 && may(live(id)[0]) ? live(id).filter(may) : [];
  }

  /** While apply runs, both the old and the new state count as in force. */
  async changeAccess({ rules, ...memberships }, apply) {
    const old = this.#access.at(-1);
    const users = Object.entries(old.users).map(([name, user]) => [name, { ...user, ...memberships[name] }]);
    this.#access.push({ to: Infinity, rules: rules ?? old.rules, users: Object.fromEntries(users) });
    await apply();
    old.to = ++this.#clock;
  }

  noteEdit(user, doc) {
    // Before the first rule, nothing is forbidden.
    if (this.#access.length === 1) doc.forbidden = false;
    this.#versions.push({ user, doc, to: Infinity });
  }

  /** Notes that the server has acknowledged the last edit of a document that nobody else writes. */
  noteReplaced(id) {
    for (const version of this.#versions.filter(({ doc }) => doc._id === id).slice(0, -1)) version.to = Math.min(version.to, ++this.#clock);
  }

  /** After a restore, any earlier version may be back. */
  noteRestore() {
    for (const version of this.#versions) version.to = Infinity;
  }

  /** The attachments that a document has ever had. */
  filesOf(id) {
    return new Set(this.#versions.filter(({ doc }) => doc._id === id && doc.fileText).map(({ doc }) => doc.fileText));
  }

  notePush(user, { docs }, failures) {
    for (const failure of failures) if (failure.error !== 'forbidden') this.problems.push(`a push of ${user} got ${JSON.stringify(failure)}`);
    this.counts.refused += failures.length;
    this.counts.acknowledged += docs.length - failures.length;
  }

  noteRequest(who, url, body, reply) {
    for (const id of new Set(body.match(/(job|chain)\d+/g))) {
      const about = (text) => text.match(new RegExp(`"${id}".{0,160}`, 'g'))?.join(' ') ?? '';
      this.#traces.set(id, [...(this.#traces.get(id) ?? []).slice(-24), `${who} ${url.split('/').at(-1)}: ${about(body)} => ${about(reply)}`]);
    }
  }

  /** The edits and the last requests of the first document that a problem names. */
  explain() {
    const id = this.problems.join().match(/(job|chain)\d+/)?.[0];
    const edits = this.#versions.filter(({ doc }) => doc._id === id).map(({ user, doc }) => `${user} had ${JSON.stringify(doc)}`);
    return [...edits, ...(this.#traces.get(id) ?? [])].join('\n');
  }

  /** Whatever a reply carries, its user must have been able to read at some time after it was written. */
  noteReply(user, url, text) {
    const docs = documentsIn(text);
    for (const secret of new Set(text.match(/secret-\d+-/g))) {
      const carries = (doc) => doc.text === secret || doc.fileText === secret;
      const since = this.#secrets.get(secret);
      const versionsOf = (id) => this.#versions.filter(({ doc, to }) => doc._id === id && to > since && !doc._deleted && !doc.forbidden).map(({ doc }) => doc);
      const couldRead = (doc) => this.#access.some((access) => access.to > since && reads(access, user, doc, versionsOf));
      const id = this.#versions.find(({ doc }) => carries(doc)).doc._id;
      if (!versionsOf(id).some(couldRead) || !docs.filter(carries).every(couldRead)) {
        this.problems.push(`${user} was sent ${secret} of ${id}, which they never could read, by ${url}`);
      }
    }
  }

  /** Notes what the source must never hold, quiet or not. */
  judgeSource(inSource) {
    for (const [id, leaves] of inSource) {
      const wasDeleted = this.#versions.some(({ doc, to }) => doc._id === id && doc._deleted && to === Infinity);
      if (leaves[0]._deleted && !wasDeleted) this.problems.push(`the source has deleted ${id}, which no user did`);
      for (const leaf of leaves) {
        // That is the layout of a made-up tombstone.
        if (leaf._revisions.ids.some((hash) => /^.{8}0{8}/.test(hash))) this.problems.push(`the source holds a revision of ${id} which no user wrote`);
        if (leaf.forbidden) this.problems.push(`the source holds ${leaf._rev} of ${id}, which the rules forbid`);
      }
    }
  }

  noteQuiet(inSource) {
    const { counts } = this;
    const access = this.#access.at(-1);
    for (const version of this.#versions) version.to = Math.min(version.to, ++this.#clock);
    this.existing = [...inSource.keys()].filter((id) => id.startsWith('job')).sort();
    for (const [id, [winner, ...losers]] of inSource) {
      const conflicts = losers.filter((leaf) => !leaf._deleted);
      for (const doc of [winner, ...conflicts]) this.#versions.push({ user: 'the source', doc, to: Infinity });
      if (winner._deleted) continue;
      counts.conflicts += conflicts.length;
      counts.attachments += winner._attachments ? 1 : 0;
      for (const user of Object.keys(access.users)) {
        const [held, readable] = [this.#held.get(user + id), this.readable(user, id, inSource).length > 0];
        if (held === undefined && !readable) counts.hidden++;
        else this.#held.set(user + id, readable);
        if (held === true && !readable) counts.withdrawn++;
        if (held === false && readable) counts.regained++;
        if (readable && !access.rules.read(access.users[user], winner)) counts.inherited++;
      }
    }
  }
}
