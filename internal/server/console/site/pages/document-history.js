// A document's earlier versions, in an app with rules.
import { readHistory, restoreVersion } from '../documents.js';
import { ask, toast } from '../parts/dialogs.js';
import { h } from '../parts/dom.js';
import { moment } from '../parts/format.js';
import { actor, badge, button, card, code, json, soft, table } from '../parts/widgets.js';
/** @import { Place, Version } from '../documents.js' */

const MAX_VALUE_LENGTH = 80;

/** @param {unknown} value */
function brief(value) {
  if (value === undefined) return soft('nothing');
  const text = JSON.stringify(value);
  return code(text.length > MAX_VALUE_LENGTH ? `${text.slice(0, MAX_VALUE_LENGTH)}…` : text);
}

/**
 * @param {Version} version
 * @param {Version} [older]
 */
function changes({ changed, overwrote, deleted, doc }, older) {
  const value = (/** @type {Version['doc']} */ of, /** @type {string} */ name) => {
    if (!Object.hasOwn(of, name)) return brief(undefined);
    return brief(name === '_attachments' ? Object.keys(Object(of[name])) : of[name]);
  };
  return [
    deleted && badge('Deleted', 'bad'),
    ...changed.map((name) => h('div', {}, h('strong', {}, name), ': ', older && [value(older.doc, name), ' → '], value(doc, name))),
    overwrote && badge(`Overwrote ${overwrote.join(', ')}`, 'warn'),
  ];
}

/**
 * @param {Place} place
 * @param {string} id
 * @param {{ rows: Version[], next?: string }} page
 * @param {() => Promise<void>} reload
 * @returns {HTMLElement}
 */
export function historyCard(place, id, { rows, next }, reload) {
  const restore = (/** @type {Version} */ version) => ask({
    title: 'Restore this version?', action: 'Restore it', done: 'Version restored.', reload,
    content: [h('p', {}, 'It is written again, with its attachments. The present version stays in the history.'), json(version.doc)],
    submit: () => restoreVersion(place, id, version.rev, rows[0].rev),
  });
  const showOlder = () => readHistory(place, id, next).then(
    (older) => element.replaceWith(historyCard(place, id, { rows: [...rows, ...(older?.rows ?? [])], next: older?.next }, reload)),
    (error) => toast(error.message, 'bad'),
  );
  const element = card('History', table(rows, [
    ['When', ({ at }) => (at ? moment(at) : soft('Unknown'))],
    ['Who', ({ by }) => (by ? actor(by) : soft('Unknown'))],
    ['What changed', (version) => changes(version, rows[rows.indexOf(version) + 1])],
    ['Actions', (version) => !place.as && !version.deleted && version !== rows[0] && button('Restore', () => restore(version), 'small', version.rev), 'controls'],
  ]), next && button('Show older', showOlder, 'small'));
  return element;
}
