// All tenants.
import { call, data, path, randomId, session } from '../api.js';
import { ask, field } from '../parts/dialogs.js';
import { h } from '../parts/dom.js';
import { date, number } from '../parts/format.js';
import { listing } from '../parts/listing.js';
import { chosenPerson, personField } from '../parts/person.js';
import { badge, button, entity, heading, link, table } from '../parts/widgets.js';

/** @typedef {import('../api.js').Tenant} Tenant */

/** @param {{ id: string, personal: boolean }} tenant */
export const isOrganization = ({ id, personal }) => !personal && id.startsWith('tenant_org:');

/** @param {{ id: string, personal: boolean, deleted: boolean }} tenant */
export const kindOf = (tenant) => [tenant.personal ? badge('Personal') : badge(isOrganization(tenant) ? 'Organization' : 'Team', 'good'), tenant.deleted && badge('Deleted', 'bad')];

/** @type {import('../main.js').Page} */
export function tenantsPage(visit) {
  return [
    heading('Tenants', { about: 'Each has databases of its own. Every user has a personal one, and may belong to teams.', actions: button('New team', createTeam, 'primary') }),
    listing(visit, {
      section: 'tenants', noun: 'tenant', hint: 'Name, id or owner’s id', none: 'A personal tenant is made at each user’s first sign-in.',
      statuses: [['active', 'Active'], ['deleted', 'Deleted']],
      filter: { name: 'personal', label: 'Kind', choices: [['', 'Any kind'], ['false', 'Teams'], ['true', 'Personal']] },
      draw: (/** @type {Tenant[]} */ tenants) => table(tenants, [
        ['Tenant', (tenant) => entity('tenants', tenant.id, tenant.name)],
        ['Kind', (tenant) => h('span', 'badges', kindOf(tenant))],
        ['Owner', (tenant) => tenant.ownerId && link('users', tenant.ownerId, tenant.ownerName)],
        ['Members', (tenant) => number(tenant.memberCount), 'numeric'],
        ['Created', (tenant) => date(tenant.createdAt)],
      ]),
    }),
  ];
}

function createTeam() {
  const _id = `tenant_${randomId()}`; // The same for each try, so that one whose answer was lost does not make two.
  ask({
    title: 'New team', action: 'Create team', done: 'Team created.', after: () => location.assign(path`#/tenants/${_id}`),
    content: [
      field('Name', h('input', { name: 'name', required: true, maxLength: 255, autocomplete: 'off' })),
      personField('Owner', 'Leave it empty to own the team yourself.'),
    ],
    async submit(values) {
      const [name, userId] = [values.get('name'), String(values.get('search')).trim() ? chosenPerson(values) : session()?.id];
      await call('POST', '/__tenants', { _id, name, userId }).catch(async (error) => {
        if (error.status !== 409) throw error;
        /** @type {Tenant} */
        const made = await data(path`/api/v1/admin/tenants/${_id}`);
        if (made.name !== name || made.ownerId !== userId) throw new Error(`An earlier try has made the team, as “${made.name}” for ${made.ownerName ?? made.ownerId}.`);
      });
    },
  });
}
