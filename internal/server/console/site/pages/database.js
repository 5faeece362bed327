// One database of a tenant: its documents, as they are stored or as one member sees them.
import { call, data, path } from '../api.js';
import { addressOf, contentOf, findDocuments, readRefused } from '../documents.js';
import { draftOf } from '../drafts.js';
import { ask, select } from '../parts/dialogs.js';
import { h } from '../parts/dom.js';
import { count, moment } from '../parts/format.js';
import { growingList, searchBox } from '../parts/listing.js';
import { badge, button, card, code, empty, heading, json, loaded, note, notice, soft, table } from '../parts/widgets.js';
import { documentPage, newDocument } from './document.js';
/** @import { Doc, Place } from '../documents.js' */

/** How many fields get a column, and how much of a value is shown. */
const COLUMNS = 3;
const LONGEST_VALUE = 80;
const MAX_REFUSED_SHOWN = 100;

/** @type {import('../main.js').Page} */
export function databasePage(visit) {
  const { id, query } = visit;
  const place = { tenant: id, database: query.get('database') ?? '', as: query.get('as') ?? '' };
  const doc = query.get('doc');
  if (doc) return documentPage(place, doc, visit.left);

  const tenantLink = path`#/tenants/${id}`;
  return loaded(async () => {
    /** @type {[import('../api.js').Tenant, { userId: string, name: string }[]]} */
    const [tenant, members] = await Promise.all([data(path`/api/v1/admin/tenants/${id}`), call('GET', path`/__tenants/${id}/members`)]);
    const seenBy = members.find(({ userId }) => userId === place.as);
    const viewer = select({ ariaLabel: 'See as', value: place.as, onchange: () => location.assign(addressOf({ ...place, as: viewer.value })) }, [
      ['', 'As stored'], ...members.map(({ userId, name }) => /** @type {[string, string]} */ ([userId, `As ${name || userId}`])),
    ]);
    return [
      heading(place.database, {
        back: [tenant.name, tenantLink], about: 'Each read and change here is audited.',
        actions: !place.as && button('New document', () => newDocument(place), 'primary'),
      }),
      place.as && notice('warn', 'This is what ', h('bdi', {}, seenBy?.name || place.as), ' may read. It cannot be edited here.'),
      documents(place, visit, viewer),
      place.as && refusedEdits(place),
    ];
  }, heading(place.database, { back: ['Tenant', tenantLink] })).element;
}

/**
 * @param {Place} place
 * @param {import('../main.js').Visit} visit
 * @param {HTMLElement} viewer
 */
function documents(place, { query, left }, viewer) {
  const search = searchBox('Search documents', 'Text, or a { Mango selector }', query, () => results.reload());
  const kind = select({ ariaLabel: 'Kind', value: query.get('only') ? 'conflicts' : '', onchange: () => results.reload() },
    [['', 'All documents'], ['conflicts', 'With conflicts']]);
  let looked = 0;
  const results = growingList(async (from) => {
    if (!left.aborted) history.replaceState(null, '', addressOf(place, { search: search.text(), only: kind.value }));
    const batch = await findDocuments(place, { text: search.text(), conflicted: Boolean(kind.value) }, from);
    looked = (from ? looked : 0) + batch.looked;
    return { rows: batch.docs, next: batch.next };
  }, (docs, more) => {
    const narrowed = search.text() || kind.value;
    if (docs.length === 0 && !more) return { content: narrowed ? empty('search', 'No documents match') : empty('storage', 'No documents') };
    return {
      content: docs.length > 0 && documentTable(place, docs),
      summary: narrowed && looked ? `${docs.length} of ${more ? 'the first ' : ''}${count(looked, 'document')}` : count(docs.length, 'document'),
    };
  });
  return h('section', { className: 'card documents', ariaLabel: 'Documents' },
    h('div', { className: 'toolbar', role: 'search' }, search.element, kind, viewer), results.element);
}

/**
 * @param {Place} place
 * @param {Doc[]} docs
 */
function documentTable(place, docs) {
  return table(docs, [
    ['Id', (doc) => h('span', 'badges',
      h('a', { href: addressOf(place, { doc: doc._id }), className: 'id' }, doc._id),
      draftOf(place, doc._id).get() && badge('Unsaved edit', 'warn'),
      doc._conflicts && badge(count(doc._conflicts.length, 'conflict'), 'bad'),
      doc._attachments && badge(count(Object.keys(doc._attachments).length, 'attachment')))],
    ...commonFields(docs).map((name) => /** @type {[string, (doc: Doc) => string]} */ ([
      clip(name, 24), (doc) => (Object.hasOwn(doc, name) ? clip(typeof doc[name] === 'string' ? doc[name] : JSON.stringify(doc[name]), LONGEST_VALUE) : ''),
    ])),
  ]);
}

/** @param {Doc[]} docs */
function commonFields(docs) {
  /** @type {Map<string, number>} */
  const uses = new Map();
  for (const name of docs.flatMap((doc) => Object.keys(contentOf(doc)))) uses.set(name, (uses.get(name) ?? 0) + 1);
  return [...uses].sort((a, b) => b[1] - a[1]).slice(0, COLUMNS).map(([name]) => name);
}

/**
 * @param {string} text
 * @param {number} length
 */
const clip = (text, length) => (text.length > length ? `${text.slice(0, length)}…` : text);

/** @param {Place} place */
function refusedEdits(place) {
  return card('Refused edits', loaded(async () => {
    const edits = await readRefused(place);
    if (edits.length === 0) return note('None in the last 30 days.');
    return [
      table(edits.slice(-MAX_REFUSED_SHOWN).reverse(), [
        ['Document', ({ id }) => code(id)],
        ['Reason', ({ reason }) => reason],
        ['When', ({ at }) => moment(at)],
        ['Actions', ({ id, reason, doc }) => button('Show', () => ask({
          title: 'Refused edit', content: [h('p', {}, soft(reason)), json(doc)], action: 'Done', cancel: false, submit: async () => {},
        }), 'small', `the refused edit of ${id}`), 'controls'],
      ]),
      edits.length > MAX_REFUSED_SHOWN && note(`These are the latest of ${count(edits.length, 'edit')}.`),
    ];
  }).element);
}
