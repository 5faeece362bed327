// One tenant: its databases, and deleting, restoring and purging it.
import { call, data, download, path } from '../api.js';
import { addressOf } from '../documents.js';
import { ask, report, toast, typeToConfirm } from '../parts/dialogs.js';
import { h, saveFile } from '../parts/dom.js';
import { date, number, size } from '../parts/format.js';
import { auditLink, button, card, code, facts, heading, json, link, loaded, note, notice, table } from '../parts/widgets.js';
import { databasePage } from './database.js';
import { usageCard } from './storage.js';
import { invitations, members, tenantChanged } from './tenant-people.js';
import { isOrganization, kindOf } from './tenants.js';

/** @typedef {import('../api.js').Tenant} Tenant */

/** @type {[string, string]} */
const back = ['Tenants', '#/tenants'];

/** @type {import('../main.js').Page} */
export function tenantPage(visit) {
  if (visit.query.has('database')) return databasePage(visit);
  const { id } = visit;
  return loaded(async (reload) => {
    /** @type {Tenant} */
    const tenant = await data(path`/api/v1/admin/tenants/${id}`);
    return [
      heading(tenant.name, { back, badges: kindOf(tenant), actions: [exportButton(tenant), lifecycle(tenant, reload)].flat() }),
      tenant.deletedAt && notice('bad', 'Deleted on ', date(tenant.deletedAt), '. Its members and databases are kept, out of reach, until it is restored or purged.'),
      h('div', 'columns', h('div', 'stack', databases(tenant), !tenant.deleted && usageCard(tenant)), details(tenant)),
      !tenant.deleted && members(tenant, reload),
      !tenant.deleted && !tenant.personal && !isOrganization(tenant) && invitations(tenant),
    ];
  }, heading('Tenant', { back, about: code(id) })).element;
}

/**
 * @param {Tenant} tenant
 * @param {() => unknown} reload
 */
function lifecycle(tenant, reload) {
  const target = path`/__tenants/${tenant.id}`;
  if (tenant.deleted) {
    return [
      button('Purge', () => purge(tenant, reload), 'danger'),
      button('Restore tenant', () => report(call('POST', `${target}/restore`), 'Tenant restored.', reload), 'primary'),
    ];
  }
  return !tenant.personal && button('Delete tenant', () => ask({
    title: `Delete ${tenant.name}?`, action: 'Delete', danger: true, done: 'Tenant deleted.', reload,
    content: h('p', {}, 'Its members lose access at once, and it leaves their devices. Its databases are kept, and you can restore it.'),
    submit: () => call('DELETE', target + path`?rev=${tenant.rev}`).catch(tenantChanged),
  }), 'danger');
}

/** @param {Tenant} tenant */
function exportButton(tenant) {
  const control = button('Export', async () => {
    Object.assign(control, { disabled: true, textContent: 'Exporting…' });
    await download(path`/__tenants/${tenant.id}/export`).then((archive) => saveFile(`${tenant.id}.tar.gz`, archive), (error) => toast(error.message, 'bad'));
    Object.assign(control, { disabled: false, textContent: 'Export' });
  });
  return control;
}

/**
 * @param {Tenant} tenant
 * @param {() => unknown} reload
 */
function purge(tenant, reload) {
  ask({
    title: `Purge ${tenant.name}?`, action: 'Erase for good', danger: true, reload,
    content: [
      h('p', {}, 'This erases every database of the tenant. It cannot be undone.'),
      typeToConfirm('purge'),
    ],
    submit: () => call('POST', path`/__tenants/${tenant.id}/purge`),
    after() {
      location.replace('#/tenants');
      toast('Tenant purged.');
    },
  });
}

/** @param {Tenant} tenant */
function details(tenant) {
  return card('Details', facts([
    ['Id', code(tenant.id)],
    ['Owner', tenant.ownerId && link('users', tenant.ownerId, tenant.ownerName)],
    ['App', tenant.applicationId],
    ['Created', date(tenant.createdAt)],
    ['Metadata', Object.keys(tenant.metadata).length > 0 && json(tenant.metadata)],
    ['History', auditLink(tenant.id)],
  ]));
}

/** @param {Tenant} tenant */
function databases(tenant) {
  return card('Databases', loaded(async () => {
    /** @type {{ name: string, docCount: number, deletedDocCount: number, dataBytes: number, fileBytes: number, recoveringUntil?: string }[]} */
    const all = await data(path`/api/v1/admin/tenants/${tenant.id}/databases`);
    const recovering = all.map(({ name, recoveringUntil }) => recoveringUntil && notice('warn', code(name), ' is recovering until ', date(recoveringUntil),
      '. Edits that its rules refuse stay on their devices, and ', code('couchgate refused list'), ' shows them.'));
    return all.length === 0 ? note('None yet. An app’s database is made when a member first uses it.') : h('div', 'stack', ...recovering, table(all, [
      ['Database', ({ name }) => (tenant.deleted ? code(name) : h('a', { className: 'id', href: addressOf({ tenant: tenant.id, database: name, as: '' }) }, name))],
      ['Documents', ({ docCount }) => number(docCount), 'numeric'],
      ['Deleted', ({ deletedDocCount }) => number(deletedDocCount), 'numeric'],
      ['Data', ({ dataBytes }) => size(dataBytes), 'numeric'],
      ['On disk', ({ fileBytes }) => size(fileBytes), 'numeric'],
    ]));
  }).element);
}
