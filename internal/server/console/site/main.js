// Chooses the page from the address, and puts the frame around it.
import { session, setSession } from './api.js';
import { dev, usersApi } from './config.js';
import { attributesPage } from './pages/attributes.js';
import { auditPage } from './pages/audit.js';
import { errorsPage } from './pages/errors.js';
import { keysPage } from './pages/keys.js';
import { overviewPage } from './pages/overview.js';
import { signInPage } from './pages/sign-in.js';
import { storagePage } from './pages/storage.js';
import { tenantPage } from './pages/tenant.js';
import { tenantsPage } from './pages/tenants.js';
import { userPage } from './pages/user.js';
import { usersPage } from './pages/users.js';
import { webhooksPage } from './pages/webhooks.js';
import { closeDialogs, reopen } from './parts/dialogs.js';
import { fill, h, icon } from './parts/dom.js';
import { brand, button, empty, heading } from './parts/widgets.js';

/** @typedef {{ id: string, query: URLSearchParams, left: AbortSignal }} Visit `left` fires when the page goes. */
/** @typedef {(visit: Visit) => import('./parts/dom.js').Content} Page */

/** @type {{ name: import('./parts/dom.js').Icon, label: string, group?: string, page: Page, detail?: Page }[]} */
const sections = [
  { name: 'overview', label: 'Overview', page: overviewPage },
  { name: 'users', label: 'Users', page: usersPage, detail: userPage },
  { name: 'tenants', label: 'Tenants', page: tenantsPage, detail: tenantPage },
  { name: 'storage', label: 'Storage', page: storagePage },
  { name: 'errors', label: 'Errors', group: 'Activity', page: errorsPage },
  { name: 'audit', label: 'Audit trail', page: auditPage },
  { name: 'webhooks', label: 'Webhooks', page: webhooksPage },
  { name: 'attributes', label: 'User Attributes', group: 'Settings', page: attributesPage },
  { name: 'keys', label: 'API keys', page: keysPage },
];

const root = /** @type {HTMLElement} */ (document.getElementById('root'));
let visit = new AbortController();
/** @type {{ user: string, hash?: string, frame: HTMLElement, dialogs: HTMLDialogElement[] } | undefined} The last page that was drawn. */
let shown;

/** @param {Event} [cause] */
function show(cause) {
  const [user, dialogs] = [session(), closeDialogs()];
  // A session that ends under an open dialog leaves it and its page waiting, so that nothing typed is lost.
  if (!user && shown && dialogs.length > 0) shown = { ...shown, hash: location.hash, dialogs };
  if (!shown?.dialogs.length) visit.abort();
  if (!user || !usersApi) {
    fill(root, signInPage(cause instanceof CustomEvent ? cause.detail : undefined));
    root.querySelector('main')?.focus({ preventScroll: true });
    scrollTo(0, 0);
    return;
  }
  if (shown?.dialogs.length && shown.user === user.id && shown.hash === location.hash) {
    fill(root, shown.frame);
    shown.dialogs.splice(0).forEach(reopen);
    return;
  }

  visit.abort();
  visit = new AbortController();
  const { name, id, query } = address();
  const section = sections.find((candidate) => candidate.name === name);
  const page = (id ? section?.detail : section?.page) ?? missingPage;
  const main = h('main', { tabIndex: -1 }, page({ id, query, left: visit.signal }));
  const frame = h('div', 'frame',
    button('Skip to the page', () => main.focus(), 'skip'),
    h('aside', 'side', brand(),
      h('nav', { ariaLabel: 'Sections' }, sections.flatMap((each) => [
        each.group && h('p', {}, each.group),
        h('a', { href: `#/${each.name}`, ariaCurrent: each === section ? 'page' : null }, icon(each.name), each.label),
      ])),
      dev && h('p', 'dev', 'Development mode: anyone can sign in as anyone.'),
      h('div', 'account', h('bdi', { title: user.id }, user.name), button('Sign out', () => setSession(null), 'small'))),
    main);
  fill(root, frame);
  shown = { user: user.id, frame, dialogs: [] };
  if (cause) {
    main.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
}

/** Reads #/section/id?query. */
function address() {
  const [, name, id = '', query] = location.hash.match(/^#\/([^/?]+)(?:\/([^?]*))?(?:\?(.*))?$/) ?? [];
  try {
    return { name: name ?? 'overview', id: decodeURIComponent(id), query: new URLSearchParams(query) };
  } catch {
    return { name: '', id: '', query: new URLSearchParams() };
  }
}

function missingPage() {
  return [heading('Not found'), empty('search', 'There is no such page', h('a', { href: '#/overview' }, 'Go to the overview'))];
}

addEventListener('hashchange', show);
addEventListener('session', show);
addEventListener('keydown', (event) => {
  const search = /** @type {HTMLElement | null} */ (document.querySelector('input[type=search]'));
  if (event.key === '/' && search && !document.activeElement?.matches('input, textarea, select')) {
    event.preventDefault();
    search.focus();
  }
});
show();
