// What the user has last done to each item, kept so that they can be told if it does not hold.
// The server refuses an edit whole, and its history says what was overwritten but tells nobody.
import { remember, remembered } from './session.js';
/** @import { Database, Doc, Version } from 'couchgate-client' */

/**
 * @typedef {{ text?: string, done?: boolean }} Fields
 * @typedef {object} Edit
 * @property {string} tenant
 * @property {string} name The item's text, as the user saw it.
 * @property {Fields} values What they have set.
 * @property {Fields} before What those were before, until the server has had the change.
 */

const MAX_EDITS = 1000;

/** @param {Fields} fields @param {(name: 'text' | 'done') => unknown} wanted @returns {Fields} */
export const pick = (fields, wanted) => Object.fromEntries(/** @type {const} */ (['text', 'done']).filter((name) => name in fields && wanted(name)).map((name) => [name, fields[name]]));

export const isEmpty = (/** @type {Fields} */ fields) => !Object.keys(fields).length;

/** @param {string} id @returns {Edit | undefined} */
export const editOf = (id) => remembered().edits?.[id];

/** @param {string} id @param {Edit} edit */
function store(id, edit) {
  const others = Object.entries(remembered().edits ?? {}).filter(([other]) => other !== id).slice(1 - MAX_EDITS);
  remember({ edits: Object.fromEntries(isEmpty(edit.values) ? others : [...others, [id, edit]]) });
}

/**
 * @param {string} tenant
 * @param {Doc} item As it was.
 * @param {Fields} fields
 */
export function noteEdit(tenant, item, fields) {
  const { values, before } = editOf(item._id) ?? {};
  const changed = pick(fields, (name) => fields[name] !== item[name]);
  const was = pick({ text: item.text, done: item.done }, (name) => name in changed);
  store(item._id, { tenant, name: before?.text ?? item.text, values: { ...values, ...changed }, before: { ...was, ...before } });
}

/** What the server has not had yet. @param {Edit} edit */
export const unsentOf = ({ values, before }) => pick(values, (name) => name in before && before[name] !== values[name]);

/**
 * Finds the user's values that somebody has overwritten without having seen them, however long ago.
 * @param {string} tenant
 * @param {Database<PouchDB.Database<any>>} list
 * @param {(id: string, lost: Fields, winner: Doc) => void} tell
 */
export async function findOverwritten(tenant, list, tell) {
  const edits = Object.entries(remembered().edits ?? {}).filter(([, edit]) => edit.tenant === tenant);
  const { rows } = await list.local.allDocs({ keys: edits.map(([id]) => id), include_docs: true });
  const holds = (/** @type {Edit} */ { values }, /** @type {any} */ item) => isEmpty(pick(values, (name) => values[name] !== item?.[name]));
  const open = edits.filter(([, edit], i) => !isEmpty(edit.before) || !holds(edit, 'doc' in rows[i] && rows[i].doc));
  if (open.length) await list.synced();
  for (const [id, edit] of open) {
    const item = await list.local.get(id).catch(() => undefined);
    const versions = holds(edit, item) ? [] : await list.history(id, { limit: 200 }).catch((error) => (error.status === 404 ? [] : Promise.reject(error)));
    if (JSON.stringify(editOf(id)) !== JSON.stringify(edit)) continue; // The user has gone on editing.
    for (const name of /** @type {const} */ (['text', 'done'])) {
      /** @type {Version | undefined} The version that came after the last one with the user's value. */
      const next = name in edit.values ? versions[versions.findIndex(({ doc }) => doc[name] === edit.values[name]) - 1] : undefined;
      // A value that was changed and changed back is no change to the server, so it keeps what anybody else has set.
      const changedBack = name in edit.before && edit.before[name] === edit.values[name];
      if (next?.overwrote?.includes(name)) tell(id, { [name]: edit.values[name] }, next.doc);
      else if (changedBack && item && item[name] !== edit.values[name]) tell(id, { [name]: edit.values[name] }, item);
    }
    store(id, { ...edit, values: pick(edit.values, (name) => edit.values[name] === item?.[name]), before: {} });
  }
}
