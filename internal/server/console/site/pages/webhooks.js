// The webhooks of the settings file, and the deliveries that were given up.
import { call, data, path } from '../api.js';
import { toast } from '../parts/dialogs.js';
import { h } from '../parts/dom.js';
import { count, moment, number } from '../parts/format.js';
import { growingList } from '../parts/listing.js';
import { badge, button, card, code, empty, facts, heading, link, loaded, note, table } from '../parts/widgets.js';

/**
 * @typedef {{ name: string, host: string, types: string[], app: string, when: string, deliveredBy: string | null,
 *   waiting: number, oldestWaitingAt?: string, cause: string | null, gone: boolean, pausedUntil?: string,
 *   failed: number, lastError: string | null }} Webhook
 * @typedef {{ id: string, type: string, tenant: string, database?: string, docId?: string, user?: string, recordedAt: string, error: string }} Failure
 */

/** @type {import('../main.js').Page} */
export function webhooksPage({ left }) {
  return loaded(async (reload) => {
    /** @type {Webhook[]} */
    const hooks = await data('/api/v1/admin/webhooks');
    return [
      heading('Webhooks', { about: 'A delivery that is given up waits here to be replayed.', actions: button('Refresh', reload) }),
      hooks.length === 0 && h('section', 'card bare', empty('webhooks', 'No webhooks', 'List them under “webhooks” in the settings file, and restart the server.')),
      ...hooks.map((hook) => webhook(hook, reload, left)),
    ];
  }, heading('Webhooks')).element;
}

/**
 * @param {Webhook} hook
 * @param {() => Promise<void>} reload
 * @param {AbortSignal} left
 */
function webhook(hook, reload, left) {
  const target = path`/api/v1/admin/webhooks/${hook.name}`;
  let busy = false;

  /** @param {() => Promise<[problem: string | null, success: string]>} work */
  async function attempt(work) {
    if (busy) return; // A second click would send the same events again.
    busy = true;
    const [problem, success] = await work().catch((error) => [error.message, '']);
    toast(problem ?? success, problem ? 'bad' : '');
    await reload();
  }

  const test = () => attempt(async () => {
    const { error } = (await call('POST', `${target}/test`)).data;
    return [error && `The test was not delivered: ${error}`, 'The test was delivered.'];
  });

  const retry = () => attempt(async () => {
    await call('POST', `${target}/retry`);
    return [null, 'The waiting events are being tried again. Refresh to see the result.'];
  });

  /** @param {string} [eventId] Without it, all are replayed. One request does only so many. */
  const replay = (eventId) => attempt(async () => {
    for (let delivered = 0; ; ) {
      const { replayed, failedAgain, remaining, lastError } = (await call('POST', `${target}/replay?${new URLSearchParams(eventId && { eventId })}`)).data;
      delivered += replayed;
      const done = `${count(delivered, 'event')} delivered.`;
      if (eventId || !replayed || !remaining || left.aborted) return [failedAgain ? `${done} ${number(failedAgain)} failed again: ${lastError}` : null, done];
    }
  });

  const failures = () => growingList(async (page = '1') => {
    const { data: rows, meta } = await call('GET', `${target}/failed?page=${page}`);
    return { rows: /** @type {Failure[]} */ (rows), next: meta.page < meta.totalPages ? String(meta.page + 1) : undefined };
  }, (rows) => ({
    summary: `${count(hook.failed, 'event')} given up`,
    content: table(rows, [
      ['Event', ({ type, id }) => h('span', 'entity', h('span', {}, h('strong', {}, type), code(id)))],
      ['About', ({ tenant, user, database, docId }) => h('span', 'lines',
        tenant && link('tenants', tenant), user && link('users', user), docId && code(`${database} / ${docId}`))],
      ['Error', ({ error }) => error],
      ['When', ({ recordedAt }) => moment(recordedAt)],
      ['Actions', ({ id }) => button('Replay', () => replay(id), 'small', id), 'controls'],
    ]),
  })).element;

  return card(hook.name, [
    facts([
      ['Receiver', code(hook.host)],
      ['Events', h('span', 'badges', hook.types.length ? hook.types.map((type) => badge(type)) : 'All', hook.app && ['in ', code(hook.app)])],
      ['Only when', hook.when && code(hook.when)],
      ['Delivered by', hook.deliveredBy ? code(hook.deliveredBy) : badge('No instance just now', 'warn')],
      ['Waiting', [count(hook.waiting, 'event'), hook.oldestWaitingAt && ', since ', hook.oldestWaitingAt && moment(hook.oldestWaitingAt)]],
      ['Cause', hook.cause],
      ['Stopped', hook.gone && 'Nothing is sent until you press “Retry now”, or the URL changes.'],
      ['Paused until', hook.pausedUntil && new Date(hook.pausedUntil).toLocaleTimeString()],
      ['Last given up', hook.lastError],
    ]),
    hook.failed ? failures() : note('No delivery has been given up.'),
  ], h('div', 'actions',
    button('Send a test', test, 'small', `to ${hook.name}`),
    hook.cause && button('Retry now', retry, 'small', `for ${hook.name}`),
    hook.failed > 0 && button('Replay all', () => replay(), 'small', `of ${hook.name}`)));
}
