// The answer to “why can’t this member see it?” on a document's page.
import { explainRead } from '../documents.js';
import { ask } from '../parts/dialogs.js';
import { fill, h } from '../parts/dom.js';
import { chosenPerson, personField } from '../parts/person.js';
import { button, card, code, note, notice } from '../parts/widgets.js';

/**
 * @param {import('../documents.js').Place} place
 * @param {string} id
 */
export function whoSees(place, id) {
  const answer = h('div', {}, note('The app’s read rule decides, for each member.'));
  const explain = () => ask({
    title: 'Why can a member see it, or not?', action: 'Explain', content: personField('Member'),
    submit: (values) => explainRead(place, id, chosenPerson(values)),
    after: ({ allowed, text }) => fill(answer, h('div', 'body',
      notice('warn', allowed ? 'This member can see it.' : 'This member cannot see it.'), h('pre', { tabIndex: 0 }, code(text)))),
  });
  return card('Who sees it', answer, button('Why can’t a member see it?', explain, 'small'));
}
