// Where a database is on the server.
/** @import { Address, Place } from './types.js' */

/** @type {Address} */
export const PROFILE = { database: '__users' };
/** @type {Address} */
export const TEAMS = { database: '__tenants' };

/**
 * The server takes a tenant's id with or without its prefix. Both must lead to one local database.
 * @param {string} tenant
 */
export const tenantId = (tenant) => (tenant.startsWith('tenant_') ? tenant : `tenant_${tenant}`);

/**
 * @param {string} database
 * @param {Place} place
 * @returns {Address}
 */
export function addressOf(database, place) {
  if (typeof database !== 'string' || !/^[a-z]/.test(database)) throw new TypeError("a database's name begins with a lower-case letter");
  const { tenant, shared } = /** @type {{ tenant?: string, shared?: boolean }} */ (place ?? {});
  if (tenant && typeof tenant === 'string') return { database, tenant: tenantId(tenant) };
  if (shared) return { database };
  throw new TypeError(`the database ${database} needs { tenant }, or { shared: true } if it is a --shared-db`);
}

/**
 * Also the key under which a database is kept in maps.
 * @param {Address} address
 */
export const pathOf = ({ database, tenant }) => `${tenant ? `/t/${encodeURIComponent(tenant)}` : ''}/${encodeURIComponent(database)}`;

/** @param {string} id */
export const documentPath = (id) => `/${encodeURIComponent(id).replace(/^_design%2F/, '_design/')}`;

/**
 * @param {{ _id: string, _rev: string }} doc
 * @param {string} name
 */
export const attachmentPath = ({ _id, _rev }, name) => `${documentPath(_id)}/${encodeURIComponent(name)}?rev=${encodeURIComponent(_rev)}`;
