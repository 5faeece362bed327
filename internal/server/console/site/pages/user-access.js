// The ways to keep a user out, on their page: suspending, deleting and erasing.
import { call, path, session } from '../api.js';
import { ask, report, toast, typeToConfirm } from '../parts/dialogs.js';
import { h } from '../parts/dom.js';
import { date } from '../parts/format.js';
import { nameOf } from '../parts/person.js';
import { button, notice } from '../parts/widgets.js';
/** @import { User } from '../api.js' */

/** @param {User} user */
export function accessNotice(user) {
  if (user.purged) return notice('bad', 'Erasing this user was cut short. Erase them again to finish.');
  if (user.deletedAt) return notice('bad', 'Deleted on ', date(user.deletedAt), '. Their tokens are refused, and their data is kept.');
  return user.suspended && notice('warn', 'Their requests are refused until you resume them. They keep their roles, teams and data.');
}

/**
 * @param {User} user
 * @param {() => unknown} reload
 */
export function accessButtons(user, reload) {
  const [target, name] = [path`/__users/${user.id}`, nameOf(user) ?? user.id];
  if (user.deleted) {
    return [
      button('Erase', () => erase(target, name, reload), 'danger'),
      !user.purged && button('Restore user', () => report(call('POST', `${target}/restore`), 'User restored.', reload), 'primary'),
    ];
  }
  const suspend = () => ask({
    title: `Suspend ${name}?`, action: 'Suspend', danger: true, done: 'User suspended.', reload,
    content: h('p', {}, 'Their requests are refused at once, until you resume them. They keep their roles, teams and data.'),
    submit: () => call('POST', `${target}/suspend`),
  });
  const remove = () => ask({
    title: `Delete ${name}?`, action: 'Delete', danger: true, done: 'User deleted.', reload,
    content: h('p', {}, 'They lose access at once, along with their roles, and their email address is freed. Their data is kept: you can restore them, or erase them for good.'),
    submit: () => call('DELETE', path`/users/${user.id}`),
  });
  return user.id !== session()?.id && [
    user.suspended ? button('Resume', () => report(call('POST', `${target}/resume`), 'User resumed.', reload), 'primary') : button('Suspend', suspend),
    button('Delete user', remove, 'danger'),
  ];
}

/**
 * @param {string} target
 * @param {string} name
 * @param {() => unknown} reload
 */
function erase(target, name, reload) {
  ask({
    title: `Erase ${name}?`, action: 'Erase for good', danger: true, reload,
    content: [
      h('p', {}, 'This erases their profile, their addresses, and their personal tenant with its databases. It cannot be undone, and their id can never sign in again.'),
      h('p', {}, 'What they wrote in teams stays, and so do the teams that they own.'),
      typeToConfirm('erase'),
    ],
    submit: () => call('POST', `${target}/purge`),
    after() {
      location.replace('#/users');
      toast('User erased.');
    },
  });
}
