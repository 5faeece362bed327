// Long lists: a search box, a table in pages, and a list that grows.
import { call } from '../api.js';
import { select } from './dialogs.js';
import { h, icon } from './dom.js';
import { count, number } from './format.js';
import { button, empty, loaded } from './widgets.js';

const PAGE_SIZE = 20;
const TYPING_PAUSE = 200;

/** @typedef {{ name: string, label: string, choices: [value: string, label: string][] }} Filter The empty value leaves it out. */

/**
 * @param {string} label
 * @param {string} hint
 * @param {URLSearchParams} query Its `search` is the first text.
 * @param {() => unknown} onchange Runs when the typing pauses.
 */
export function searchBox(label, hint, query, onchange) {
  const input = h('input', { type: 'search', name: 'search', ariaLabel: label, placeholder: hint, maxLength: 1024, value: query.get('search') ?? '' });
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  let typing;
  input.oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(() => input.isConnected && onchange(), TYPING_PAUSE);
  };
  return { input, text: () => input.value.trim(), element: h('div', 'search', icon('search'), input) };
}

/**
 * A list that goes on from a position, and has no page numbers. Its `reload` starts again from the top.
 * @template Row
 * @param {(from?: string) => Promise<{ rows: Row[], next?: string }>} read
 * @param {(rows: Row[], more: boolean) => { content: import('./dom.js').Content, summary?: string }} draw
 */
export function growingList(read, draw) {
  /** @type {{ rows: Row[], next?: string }} What the next load adds to. */
  let start = { rows: [] };
  const list = loaded(async (reload) => {
    const earlier = start;
    const { rows, next } = await read(earlier.next);
    const all = [...earlier.rows, ...rows];
    const { content, summary } = draw(all, Boolean(next));
    const more = button('Show more', () => {
      start = { rows: all, next };
      reload();
    }, 'small');
    return [...[content].flat(), summary && h('div', 'pager', h('span', { className: 'soft', role: 'status' }, summary), next && more)];
  });
  return {
    element: list.element,
    reload() {
      start = { rows: [] };
      return list.reload();
    },
  };
}

/**
 * A table with a search, filters and pages, all of which the address remembers.
 * @template Row
 * @param {import('../main.js').Visit} visit
 * @param {{ section: 'users' | 'tenants', noun: string, hint: string, filter: Filter, statuses: Filter['choices'], none: string,
 *   draw: (rows: Row[]) => HTMLElement }} options
 */
export function listing({ query, left }, { section, noun, hint, filter, statuses, none, draw }) {
  /** @type {Filter} */
  const status = { name: 'status', label: 'Status', choices: [['', 'Any status'], ...statuses] };
  const { input: search, element: searchElement } = searchBox(`Search ${section}`, hint, query, () => turnTo(1));
  const filters = [filter, status].map(({ name, label, choices }) => {
    const control = select({ name, ariaLabel: label, onchange: () => turnTo(1) }, choices);
    control.selectedIndex = Math.max(0, choices.findIndex(([value]) => value === query.get(name)));
    return control;
  });
  const chosen = () => [search, ...filters].map(({ name, value }) => [name, value.trim()]).filter(([, value]) => value);
  let page = Math.max(1, Number.parseInt(query.get('page') ?? '', 10) || 1);

  const results = loaded(async () => {
    const asked = new URLSearchParams([...chosen(), ['page', String(page)]]);
    if (!left.aborted) history.replaceState(null, '', `#/${section}?${asked}`);
    const { data, meta } = await call('GET', `/api/v1/admin/${section}?${asked}&pageSize=${PAGE_SIZE}`);
    if (meta.totalCount === 0) {
      return chosen().length ? empty('search', `No ${section} match`, button('Clear the search', clear)) : empty(section, `No ${section} yet`, none);
    }
    const step = (/** @type {string} */ label, /** @type {number} */ to) =>
      Object.assign(button(label, () => turnTo(to), 'small'), { disabled: to < 1 || to > meta.totalPages });
    return [
      data.length ? draw(data) : empty('search', 'This page is past the end'),
      h('nav', { className: 'pager', ariaLabel: 'Pages' },
        h('span', { className: 'soft', role: 'status' }, `${count(meta.totalCount, noun)} · page ${number(meta.page)} of ${number(meta.totalPages)}`),
        step('Previous', Math.min(meta.page - 1, meta.totalPages)), step('Next', meta.page + 1)),
    ];
  });

  /** @param {number} number */
  function turnTo(number) {
    page = number;
    results.reload();
  }

  function clear() {
    for (const control of [search, ...filters]) control.value = '';
    search.focus();
    turnTo(1);
  }

  return h('section', 'card',
    h('div', { className: 'toolbar', role: 'search' }, searchElement, filters),
    results.element);
}
