// Edits of documents that are typed but not saved. They outlast the page and the session, but not the tab.
import { session } from './api.js';
/** @import { Place } from './documents.js' */

/** @typedef {{ text: string, base: string }} Draft `base` is the content that was stored when the typing began. */

/** @type {Map<string, Draft>} */
const drafts = new Map();

/**
 * The place for the signed-in administrator's edit of one document.
 * @param {Place} place
 * @param {string} id
 */
export function draftOf({ tenant, database, as }, id) {
  const key = JSON.stringify([session()?.id, tenant, database, as, id]);
  return {
    get: () => drafts.get(key),
    set: (/** @type {Draft} */ draft) => drafts.set(key, draft),
    discard: () => drafts.delete(key),
  };
}

addEventListener('beforeunload', (event) => {
  if (drafts.size > 0) event.preventDefault(); // The browser then asks.
});
