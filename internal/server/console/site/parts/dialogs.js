// Questions, forms and short reports, above the page.
import { fill, h } from './dom.js';
import { button, notice } from './widgets.js';

/** @typedef {import('./dom.js').Content} Content */

/** The statuses which say that what the page shows is gone, or has changed. */
const STALE = [404, 409, 412];

/**
 * @param {string} message
 * @param {'' | 'bad'} [tone]
 */
export function toast(message, tone = '') {
  const element = h('p', `toast ${tone}`, message);
  document.getElementById('toasts')?.replaceChildren(element);
  setTimeout(() => element.remove(), tone ? 10_000 : 4000);
}

/**
 * Makes a change that needs no question, and reports how it went.
 * @param {Promise<unknown>} change
 * @param {string} success
 * @param {() => unknown} reload Runs after a failure too, to put the controls back.
 */
export async function report(change, success, reload) {
  await change.then(() => toast(success), (error) => toast(error.message, 'bad'));
  await reload();
}

/**
 * A form that cannot be sent twice at once, and that keeps what was typed when it fails.
 * @param {Content} content
 * @param {Content} buttons
 * @param {(values: FormData) => Promise<unknown>} submit
 */
export function form(content, buttons, submit) {
  const problem = h('div', 'problem');
  const element = h('form', {}, content, problem, h('div', 'actions', buttons));
  element.onsubmit = async (event) => {
    event.preventDefault();
    if (element.ariaBusy) return;
    element.ariaBusy = 'true';
    fill(problem);
    await submit(new FormData(element)).catch((error) => fill(problem, notice('bad', error.message)));
    element.ariaBusy = null;
  };
  return element;
}

/**
 * Opens a dialog that stays until `submit` succeeds or it is cancelled.
 * @param {{ title: string, content: Content, action: string, danger?: boolean, done?: string, cancel?: boolean,
 *   submit: (values: FormData) => Promise<unknown>, after?: (result: any) => unknown, reload?: () => unknown }} options
 *   `reload` redraws what the dialog is about: after a success, unless `after` is given, and when that turns out to be stale.
 */
export function ask({ title, content, action, danger, done, cancel = true, submit, reload, after = reload }) {
  const buttons = [cancel && button('Cancel', () => dialog.close()), h('button', danger ? 'danger solid' : 'primary', action)];
  const dialog = open(title, form(content, buttons, async (values) => {
    const result = await submit(values).catch(async (error) => {
      if (STALE.includes(error.status)) await reload?.();
      throw error;
    });
    dialog.close();
    if (done) toast(done);
    await after?.(result);
  }));
}

/**
 * Shows a secret that the server gives only once.
 * @param {string} title
 * @param {string} about
 * @param {string} secret
 */
export function reveal(title, about, secret) {
  const input = h('input', { className: 'secret', readOnly: true, value: secret, ariaLabel: title });
  const copy = button('Copy', async () => {
    await navigator.clipboard.writeText(secret).then(() => fill(copy, 'Copied'), () => input.select());
  });
  // Browsers have no clipboard on plain HTTP, but for localhost.
  const dialog = open(title, form([h('p', {}, about), input], [navigator.clipboard && copy, h('button', 'primary', 'Done')],
    async () => dialog.close()));
  input.select();
}

/**
 * @param {string} title
 * @param {Content} content
 */
function open(title, content) {
  const dialog = h('dialog', { ariaLabel: title, onclose: () => dialog.remove() }, h('h2', {}, title), content);
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/** Closes what belongs to a page that is going, and returns it. */
export function closeDialogs() {
  const dialogs = [...document.querySelectorAll('dialog')].filter((dialog) => dialog.open);
  for (const dialog of dialogs) dialog.close();
  return dialogs;
}

/** @param {HTMLDialogElement} dialog One from closeDialogs. It comes back with what was typed in it. */
export function reopen(dialog) {
  dialog.querySelector('.problem')?.replaceChildren();
  document.body.append(dialog);
  dialog.showModal();
}

/**
 * @param {string} label
 * @param {HTMLElement} control
 * @param {string} [hint]
 */
export function field(label, control, hint) {
  return h('div', 'field', h('label', {}, h('span', {}, label), control), hint && h('small', 'soft', hint));
}

/**
 * @param {Partial<HTMLSelectElement>} properties
 * @param {(string | [value: string, label: string])[]} choices
 */
export function select(properties, choices) {
  return h('select', properties, choices.map((choice) => {
    const [value, label] = typeof choice === 'string' ? [choice, choice] : choice;
    return h('option', { value }, label);
  }));
}

/**
 * @param {Partial<HTMLInputElement>} properties
 * @param {...Content} label
 */
export function checkbox(properties, ...label) {
  return h('label', 'check', h('input', { type: 'checkbox', ...properties }), h('span', {}, ...label));
}

/**
 * A field for a list, with one item on each line, since an item may hold a comma or a space.
 * @param {string} label
 * @param {string} name
 * @param {string} hint
 * @param {string[]} [items]
 */
export const listField = (label, name, hint, items = []) => field(label, h('textarea', { name, rows: 2, spellcheck: false, value: items.join('\n') }), hint);

/**
 * @param {FormData} values
 * @param {string} name Of a listField.
 */
export const listOf = (values, name) => String(values.get(name)).split('\n').map((line) => line.trim()).filter(Boolean);

/** @param {string} word Phones capitalise it. */
export const typeToConfirm = (word) =>
  field(`Type “${word}” to confirm`, h('input', { required: true, pattern: `[${word[0].toUpperCase()}${word[0]}]${word.slice(1)}`, autocomplete: 'off' }));
