// Tenants by size, and their quotas.
import { ApiError, call, path } from '../api.js';
import { ask, field, select } from '../parts/dialogs.js';
import { h } from '../parts/dom.js';
import { count, moment, size } from '../parts/format.js';
import { growingList } from '../parts/listing.js';
import { badge, button, card, empty, entity, facts, heading, loaded, soft, table } from '../parts/widgets.js';
import { kindOf } from './tenants.js';

/**
 * @typedef {{ size: number, maxSize: number | null, ownMaxSize: boolean }} Usage
 * @typedef {Usage & { id: string, name: string, personal: boolean, deleted: boolean }} TenantSize
 */

/** @param {Usage} usage */
function quota({ size: used, maxSize, ownMaxSize }) {
  const limit = maxSize ? size(maxSize) : soft('No limit');
  return h('span', 'badges',
    maxSize !== null && h('meter', { max: maxSize, high: maxSize * 0.9, value: used, ariaLabel: 'Quota used' }), limit,
    ownMaxSize && badge('Its own'), maxSize !== null && used >= maxSize && badge('Full', 'bad'));
}

/**
 * @param {{ id: string, name: string }} tenant
 * @param {Usage} usage
 * @param {() => unknown} reload
 */
function quotaButton({ id, name }, { maxSize, ownMaxSize }, reload) {
  return button('Set quota', () => {
    const unit = /** @type {[string, number]} */ (Object.entries({ GiB: 2 ** 30, MiB: 2 ** 20, KiB: 1024, '': 1 }).find(([, bytes]) => (maxSize ?? 0) % bytes === 0));
    const amount = h('input', { name: 'size', required: true, autocomplete: 'off', value: maxSize ? `${maxSize / unit[1]}${unit[0]}` : '' });
    const kind = select({ name: 'kind', value: ownMaxSize && !maxSize ? 'none' : 'own', onchange: () => (amount.disabled = kind.value !== 'own') },
      [['own', 'A size of its own'], ['none', 'No limit'], ['default', 'The server’s default']]);
    amount.disabled = kind.value !== 'own';
    const target = path`/__tenants/${id}/quota`;
    ask({
      title: `Quota of ${name}`, action: 'Save', done: 'Quota saved.', reload,
      content: [field('Quota', kind), field('Size', amount, 'As in 500MiB or 2GiB. Past it, new edits wait on the devices.')],
      async submit() {
        /** @type {Usage} */
        const now = await call('GET', path`/__tenants/${id}/usage`);
        if (now.maxSize !== maxSize || now.ownMaxSize !== ownMaxSize) throw new ApiError(409, 'Somebody has changed this quota since you opened the page. Look at it again.');
        await (kind.value === 'default' ? call('DELETE', target) : call('PUT', target, { maxSize: kind.value === 'own' ? amount.value.trim() : 0 }));
      },
    });
  }, 'small', `of ${name}`);
}

/** @param {import('../api.js').Tenant} tenant */
export function usageCard(tenant) {
  return loaded(async (reload) => {
    /** @type {Usage} */
    const usage = await call('GET', path`/__tenants/${tenant.id}/usage`);
    return card('Storage', facts([['Size', size(usage.size)], ['Quota', quota(usage)]]), quotaButton(tenant, usage, reload));
  }).element;
}

/** @type {import('../main.js').Page} */
export function storagePage() {
  const measured = h('span');
  let total = 0;
  /** @type {ReturnType<typeof growingList>} */
  const list = growingList(async (page = '1') => {
    const { data, meta, measuredAt } = await call('GET', `/api/v1/admin/tenant-sizes?page=${page}`);
    measured.replaceChildren(' Measured ', moment(measuredAt), '.');
    total = meta.totalCount;
    return { rows: /** @type {TenantSize[]} */ (data), next: meta.page < meta.totalPages ? String(meta.page + 1) : undefined };
  }, (tenants) => (tenants.length === 0 ? { content: empty('storage', 'No tenant has a database yet') } : {
    summary: count(total, 'tenant'),
    content: table(tenants, [
      ['Tenant', ({ id, name }) => entity('tenants', id, name)],
      ['Kind', (tenant) => h('span', 'badges', kindOf(tenant))],
      ['Size', (tenant) => size(tenant.size), 'numeric'],
      ['Quota', quota],
      ['Actions', (tenant) => !tenant.deleted && quotaButton(tenant, tenant, () => list.reload()), 'controls'],
    ]),
  }));
  return [heading('Storage', { about: ['Tenants by size, the largest first.', measured] }), h('section', 'card bare', list.element)];
}
