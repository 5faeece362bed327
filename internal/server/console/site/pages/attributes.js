// The definitions that a user's attributes are checked against.
import { call, data, path } from '../api.js';
import { ask, field, select } from '../parts/dialogs.js';
import { h } from '../parts/dom.js';
import { badge, button, code, empty, heading, loaded, soft, table } from '../parts/widgets.js';

/** @typedef {import('../api.js').Definition} Definition */

/** @type {Record<string, string>} What each type takes. */
export const accepts = {
  string: 'Any text',
  number: 'A number, such as 42',
  boolean: 'true or false',
  date: 'An ISO date, such as 2026-01-31',
  currency: 'An amount, such as 499.99',
};
const all = '/api/v1/user-attributes';
const valuesStay = 'Values that users already have stay as they are.';

/** @param {string} value */
const typeField = (value) => field('Type', select({ name: 'type', value }, Object.keys(accepts)));

/** @type {import('../main.js').Page} */
export function attributesPage() {
  const list = loaded(async () => {
    /** @type {Definition[]} */
    const definitions = await data(all);
    if (definitions.length === 0) return empty('attributes', 'No attributes yet', 'Define one, such as a plan or a renewal date, and your back end can set it on any user.');
    return table(definitions, [
      ['Key', ({ key }) => code(key)],
      ['Type', ({ type }) => badge(type, 'good')],
      ['Accepts', ({ type }) => soft(accepts[type])],
      ['Actions', (definition) => [
        button('Change type', () => retype(definition), 'small', `of ${definition.key}`),
        button('Delete', () => remove(definition), 'small danger', definition.key),
      ], 'controls'],
    ]);
  });

  const define = () => ask({
    title: 'New attribute', action: 'Define', done: 'Attribute defined.', reload: list.reload,
    content: [
      field('Key', h('input', { name: 'key', required: true, maxLength: 64, pattern: '\\w[\\w.\\-]*', autocomplete: 'off', autocapitalize: 'none' }), 'Letters, digits and _ . -'),
      typeField('string'),
    ],
    submit: (values) => call('PUT', all + path`/${String(values.get('key'))}`, { type: values.get('type') }, { ifNew: true }),
  });

  const retype = (/** @type {Definition} */ { key, type }) => ask({
    title: `Change the type of ${key}`, content: [h('p', {}, valuesStay), typeField(type)], action: 'Save', done: 'Type changed.', reload: list.reload,
    submit: (values) => call('PUT', all + path`/${key}`, { type: values.get('type') }, { ifMatch: type }),
  });

  const remove = (/** @type {Definition} */ { key }) => ask({
    title: `Delete ${key}?`, action: 'Delete', danger: true, done: 'Attribute deleted.', reload: list.reload,
    content: h('p', {}, `Requests that set it will be refused. ${valuesStay}`),
    submit: () => call('DELETE', all + path`/${key}`),
  });

  return [
    heading('User Attributes', { about: 'The keys that may be set on a user, each with its type. Any other key is refused.', actions: button('New attribute', define, 'primary') }),
    h('section', 'card bare', list.element),
  ];
}
