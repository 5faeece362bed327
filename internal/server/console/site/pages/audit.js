// The stored audit trail.
import { call } from '../api.js';
import { h } from '../parts/dom.js';
import { count, moment } from '../parts/format.js';
import { growingList, searchBox } from '../parts/listing.js';
import { actor, code, empty, heading, link, soft, table } from '../parts/widgets.js';

/** @typedef {{ at: string, action: string, actor: string, details: Record<string, string> }} Entry */

/**
 * @param {[string, string]} detail
 * @param {Map<string, string>} names By id.
 */
function detail([name, value], names) {
  const kind = name === 'tenant' ? 'tenants' : ['user', 'owner', 'as'].includes(name) && 'users';
  return h('span', {}, soft(`${name} `), kind ? link(kind, value, names.get(value)) : code((name === 'key' && names.get(value)) || value));
}

/** @type {import('../main.js').Page} */
export function auditPage({ query, left }) {
  const search = searchBox('Search the audit trail', 'An action, a user or tenant, or a document’s id', query, () => results.reload());
  let keptDays = 0;
  /** @type {Map<string, string>} */
  const names = new Map();
  const results = growingList(async (before) => {
    const asked = search.text() ? [['search', search.text()]] : [];
    if (!left.aborted) history.replaceState(null, '', `#/audit?${new URLSearchParams(asked)}`);
    const reply = await call('GET', `/api/v1/admin/audit?${new URLSearchParams([...asked, ['pageSize', '50'], ...(before ? [['before', before]] : [])])}`);
    ({ keptDays } = reply);
    for (const [id, name] of Object.entries(reply.names)) names.set(id, name);
    return { rows: /** @type {Entry[]} */ (reply.data), next: reply.next ?? undefined };
  }, (entries, more) => {
    if (keptDays === 0) return { content: empty('audit', 'The trail is not stored', ['Start the server with ', code('--audit-days 90'), ' to keep it for that long. Its log has every audit line either way.']) };
    if (entries.length === 0 && !more) return { content: empty('search', `Nothing ${search.text() ? 'matches ' : ''}in the last ${count(keptDays, 'day')}`) };
    return {
      summary: `Kept for ${count(keptDays, 'day')}`,
      content: entries.length > 0 && table(entries, [
        ['Action', ({ action }) => h('strong', 'action', action)],
        ['Details', ({ details }) => h('span', 'lines', Object.entries(details).map((each) => detail(each, names)))],
        ['By', (entry) => actor(entry.actor, names.get(entry.actor))],
        ['When', ({ at }) => moment(at)],
      ]),
    };
  });
  return [
    heading('Audit trail', { about: 'Who changed access, and who looked at a tenant’s documents.' }),
    h('section', 'card', h('div', { className: 'toolbar', role: 'search' }, search.element), results.element),
  ];
}
