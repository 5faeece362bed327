// The small pieces that pages are made of.
import { fill, h, icon } from './dom.js';

/** @typedef {import('./dom.js').Content} Content */

/**
 * @param {string} title
 * @param {{ about?: Content, back?: [string, string], badges?: Content, actions?: Content }} [options] `back` is a label and its link.
 */
export function heading(title, { about, back, badges, actions } = {}) {
  document.title = `${title} · couchgate console`;
  return h('header', 'heading',
    h('div', {},
      back && h('a', { className: 'back', href: back[1] }, `← ${back[0]}`),
      h('div', 'title', h('h1', {}, title), badges),
      about && h('p', 'soft', about)),
    actions && h('div', 'actions', actions));
}

/**
 * @param {string} title
 * @param {Content} content
 * @param {Content} [actions]
 */
export function card(title, content, actions) {
  return h('section', { className: 'card', ariaLabel: title }, h('header', {}, h('h2', {}, title), actions), content);
}

/**
 * @param {string} label
 * @param {() => unknown} onclick
 * @param {string} [kind] Of: primary, danger, small.
 * @param {string} [subject] What it acts on, for those who hear the button without its row.
 */
export function button(label, onclick, kind = '', subject) {
  return h('button', { type: 'button', className: kind, onclick, ariaLabel: subject ? `${label} ${subject}` : null }, label);
}

/**
 * @param {string} text
 * @param {'' | 'good' | 'warn' | 'bad' | 'cool'} [tone]
 */
export const badge = (text, tone = '') => h('span', `badge ${tone}`, text);

/** @param {string} text */
export const code = (text) => h('code', {}, text);

/** @param {string} text */
export const soft = (text) => h('span', 'soft', text);

/**
 * @param {'users' | 'tenants'} kind
 * @param {string} id
 * @param {string | null} [name]
 */
export const link = (kind, id, name) => h('a', { href: `#/${kind}/${encodeURIComponent(id)}`, dir: 'auto', title: id }, name || id);

/**
 * @param {string} id A user's, an API key's, or "operator".
 * @param {string} [name]
 */
export function actor(id, name) {
  if (id === 'operator') return soft('The command line');
  if (id.startsWith('user_')) return link('users', id, name);
  return name ? h('bdi', { title: id }, `The key ${name}`) : code(id);
}

/** @param {unknown} value */
export const json = (value) => h('pre', { tabIndex: 0 }, code(JSON.stringify(value, null, 2)));

/**
 * A name that links to its page, over its id.
 * @param {'users' | 'tenants'} kind
 * @param {string} id
 * @param {string | null} [name]
 */
export function entity(kind, id, name) {
  const hue = [...id].reduce((sum, letter) => sum + letter.charCodeAt(0), 0) % 4;
  return h('span', 'entity',
    h('span', { className: `avatar ${kind} hue${hue}`, ariaHidden: 'true' }, (name || id).match(/[\p{L}\p{N}]/u)?.[0] ?? '·'),
    h('span', {}, link(kind, id, name), name && code(id)));
}

/** @param {[string, Content][]} pairs Those without a value are left out. */
export function facts(pairs) {
  return h('dl', {}, pairs.flatMap(([term, value]) => (value ? [h('dt', {}, term), h('dd', {}, value)] : [])));
}

/**
 * @template Row
 * @param {Row[]} rows
 * @param {[title: string, cell: (row: Row) => Content, kind?: 'numeric' | 'controls'][]} columns
 */
export function table(rows, columns) {
  return h('table', {},
    h('thead', {}, h('tr', {}, columns.map(([title, , kind = '']) => h('th', { scope: 'col', className: kind }, h('span', {}, title))))),
    h('tbody', {}, rows.map((row) => h('tr', {}, columns.map(([title, cell, kind = '']) => {
      const element = h('td', kind, cell(row));
      element.dataset.label = title; // A narrow screen shows it beside the value.
      return element;
    })))));
}

/**
 * @param {import('./dom.js').Icon} picture
 * @param {string} title
 * @param {...Content} more
 */
export function empty(picture, title, ...more) {
  return h('div', 'empty', icon(picture), h('strong', {}, title), ...more.map((part) => h('p', {}, part)));
}

/**
 * @param {'warn' | 'bad'} tone
 * @param {...Content} content
 */
export function notice(tone, ...content) {
  return h('div', { className: `notice ${tone}`, role: 'alert' }, icon('warning'), h('p', {}, ...content));
}

/**
 * Shows what `load` gives, a placeholder until then, and a way to try again if it fails.
 * @param {(reload: () => Promise<void>) => Promise<Content>} load
 * @param {HTMLElement} [above] Stands over the placeholder and a failure, where `load` would give the heading.
 */
export function loaded(load, above) {
  const element = h('div', { className: 'loaded', tabIndex: -1 }, above,
    h('div', { className: 'skeleton', role: 'status', ariaLabel: 'Loading' }, h('i'), h('i'), h('i')));
  let latest = 0;
  async function reload() {
    const turn = ++latest;
    element.ariaBusy = 'true';
    const content = await load(reload).catch((/** @type {Error & { status?: number }} */ error) => [above, h('div', { role: 'alert' },
      error.status === 404 ? empty('search', /^(missing|deleted)$/.test(error.message) ? 'There is no such document' : error.message) : empty('warning', 'This could not be loaded', error.message, button('Try again', reload)))]);
    if (turn !== latest) return;
    keepingFocus(element, () => fill(element, content));
    element.ariaBusy = null;
  }
  reload();
  return { element, reload };
}

/**
 * Gives the keyboard back to the control of the same name after a redraw, or else to the area.
 * @param {HTMLElement} area
 * @param {() => void} redraw
 */
function keepingFocus(area, redraw) {
  const name = (/** @type {Element} */ control) => control.ariaLabel ?? control.textContent;
  const before = area.contains(document.activeElement) && document.activeElement;
  redraw();
  if (!before) return;
  const controls = /** @type {NodeListOf<HTMLElement>} */ (area.querySelectorAll(':enabled'));
  ([...controls].find((control) => name(control) === name(before)) ?? area).focus({ preventScroll: true });
}

/** The product's mark and name. */
export const brand = () => h('p', 'brand', h('img', { src: 'icon.svg', alt: '', width: 28, height: 28 }), 'couchgate');

/**
 * A link to what the audit trail has on a user or tenant.
 * @param {string} id
 */
export const auditLink = (id) => h('a', { href: `#/audit?${new URLSearchParams({ search: id })}` }, 'In the audit trail');

/** @param {...Content} content A remark inside a card. */
export const note = (...content) => h('p', 'note', ...content);
