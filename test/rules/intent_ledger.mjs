// Notes what people meant by their edits, and holds the server's versions against that.
// Each change writes a value of its own, so a value tells which change put it there.

/** The fields that have one value. The others, tags, notes and _attachments, hold many. */
export const singles = ['title', 'status', 'place', 'claim'];

/** The values in a document, some perhaps twice. A file's value is its name. */
export const valuesOf = (doc) => (!doc || doc._deleted ? [] : [
  ...singles.flatMap((field) => doc[field] ?? []), ...(doc.tags ?? []), ...(doc.notes ?? '').split('\n').filter(Boolean), ...Object.keys(doc._attachments ?? {}),
]);

export class Ledger {
  counts = { applied: 0, overwritten: 0, refused: 0, deletions: 0, resolved: 0, editsDuringPush: 0, lostReplies: 0, compactions: 0, kills: 0 };
  trace = [];
  /** For each value that was written, who wrote it and into which document. */
  #written = new Map();
  /** For each value, the users who saw it and then replaced or removed it. */
  #removers = new Map();
  /** The users who wanted a value gone, but deleted their branch before that could count. */
  #deleters = new Set();
  /** Values that their author's app threw away with a conflict. */
  #discarded = new Set();

  noteEdit(user, parent, doc) {
    const [before, after] = [valuesOf(parent), valuesOf(doc)];
    for (const value of after) if (!before.includes(value)) this.#written.set(value, { user, id: doc._id });
    for (const value of before) if (!after.includes(value)) this.#removers.set(value, [...(this.#removers.get(value) ?? []), user]);
    if (doc._deleted) this.#deleters.add(`${user} ${doc._id}`);
  }

  noteDiscarded(user, loser) {
    for (const value of valuesOf(loser)) if (this.#written.get(value)?.user === user) this.#discarded.add(value);
    this.#deleters.add(`${user} ${loser._id}`);
  }

  /** histories has each document's versions, the oldest first, and refusals each user's rows of _refused. */
  judge(histories, refusals) {
    const problems = [];
    const [applied, current, numbers] = [new Set(), new Set(), new Map()];
    Object.assign(this.counts, { overwritten: 0, deletions: 0, refused: Object.values(refusals).flat().length });
    for (const [id, versions] of histories) {
      let old;
      for (const { rev, doc: content, deleted, overwrote } of versions) {
        const doc = deleted ? undefined : content;
        const [before, after] = [valuesOf(old), valuesOf(doc)];
        for (const [i, value] of after.entries()) {
          if (after.indexOf(value) < i || (applied.has(value) && !before.includes(value))) problems.push(`${id} ${rev} has ${value} applied twice`);
          applied.add(value);
        }
        for (const value of before.filter((value) => !after.includes(value) && !this.#removers.has(value))) {
          const field = singles.find((name) => old[name] === value);
          if (!doc) problems.push(`the deletion of ${id} at ${rev} took ${value}, which its author had not seen`);
          else if (field !== 'claim' && overwrote?.includes(field)) this.counts.overwritten++;
          else problems.push(`${id} ${rev} lacks ${value}, which nobody removed`);
        }
        if (doc && old && doc.number !== old.number) problems.push(`${id} ${rev} has another number`);
        if (doc && !old && numbers.has(doc.number)) problems.push(`the number ${doc.number} was given twice, to ${numbers.get(doc.number)} and ${id}`);
        if (doc) numbers.set(doc.number, id);
        if (old && !doc) this.counts.deletions++;
        old = doc;
      }
      for (const value of valuesOf(old)) current.add(value);
    }
    this.counts.applied = applied.size;
    for (const [value, { user, id }] of this.#written) {
      const isKept = refusals[user].some((row) => row.id === id && valuesOf(row.doc).includes(value));
      if (!applied.has(value) && !isKept && !this.#removers.has(value) && !this.#discarded.has(value)) problems.push(`${value}, which ${user} wrote in ${id}, is lost`);
      for (const remover of current.has(value) ? (this.#removers.get(value) ?? []) : []) {
        const isTold = refusals[remover].some((row) => row.id === id && !valuesOf(row.doc).includes(value));
        if (!isTold && !this.#deleters.has(`${remover} ${id}`)) problems.push(`the removal of ${value} from ${id} by ${remover} is lost`);
      }
    }
    return problems;
  }
}
