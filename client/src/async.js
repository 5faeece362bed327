// Waiting, in ways that an AbortSignal can end.

/** A promise with the functions that settle it. @template [T=void] */
export function deferred() {
  /** @type {(value: T) => void} */
  let resolve = ignore;
  /** @type {(reason: unknown) => void} */
  let reject = ignore;
  /** @type {Promise<T>} */
  const promise = new Promise((...settle) => ([resolve, reject] = settle));
  return { promise, resolve, reject };
}

export function ignore() {}

/**
 * Marks a promise that is awaited later or never, so that an early failure is not reported as unhandled.
 * @template T
 * @param {Promise<T>} promise
 */
export function started(promise) {
  promise.catch(ignore);
  return promise;
}

/**
 * React Native's signals lack the method of this name.
 * @param {AbortSignal} signal Of `childOf`, so that it has a reason.
 */
export function throwIfAborted(signal) {
  if (signal.aborted) throw signal.reason;
}

/** @param {number} milliseconds */
export function timeoutSignal(milliseconds) {
  const controller = childOf();
  /** @type {any} */ (setTimeout(() => controller.abort(new Error('it has stopped answering')), milliseconds)).unref?.();
  return controller.signal;
}

/**
 * A controller that also aborts with any of its parents. Abort it when done, which lets go of them.
 * Its signal has a reason, although React Native's own controller drops that.
 * @param {...(AbortSignal | null | undefined)} parents
 */
export function childOf(...parents) {
  const controller = new AbortController();
  if (!('reason' in controller.signal)) {
    controller.abort = (reason = Object.assign(new Error('aborted'), { name: 'AbortError' })) => {
      /** @type {any} */ (controller.signal).reason ??= reason;
      AbortController.prototype.abort.call(controller);
    };
  }
  for (const parent of parents) {
    if (!parent) continue;
    // A set of our own, since Node warns of a leak when a signal has more than ten listeners.
    let set = children.get(parent);
    if (!set) {
      const all = (set = new Set());
      children.set(parent, all);
      parent.addEventListener('abort', () => all.forEach((child) => child.abort(parent.reason)));
    }
    set.add(controller);
    controller.signal.addEventListener('abort', () => set.delete(controller));
    if (parent.aborted) controller.abort(parent.reason);
  }
  return controller;
}

/** @type {WeakMap<AbortSignal, Set<AbortController>>} */
const children = new WeakMap();

/**
 * Resolves after the time, or as soon as one of the signals aborts.
 * @param {number} milliseconds Infinity waits for the signals alone.
 * @param {...AbortSignal} signals
 * @returns {Promise<void>}
 */
export function sleep(milliseconds, ...signals) {
  const over = childOf(...signals);
  return new Promise((resolve) => {
    if (over.signal.aborted) return resolve();
    const timer = milliseconds < 2 ** 31 ? setTimeout(() => over.abort(), milliseconds) : undefined;
    over.signal.addEventListener('abort', () => {
      clearTimeout(timer);
      resolve();
    });
  });
}

/**
 * Waits for a promise, but no longer than the time.
 * @param {number} milliseconds
 * @param {Promise<unknown>} promise
 */
export async function within(milliseconds, promise) {
  const settled = new AbortController();
  promise.catch(ignore).then(() => settled.abort());
  await sleep(milliseconds, settled.signal);
}

/**
 * The pause before another try. It is spread out, so that devices do not all return at once.
 * @param {number} failures How many tries have failed in a row.
 */
export const backOff = (failures) => Math.min(250 * 2 ** failures, 10_000) * (0.5 + Math.random() / 2);

/** `crypto.randomUUID` is missing on pages that are not served securely, and all of `crypto` in React Native. These ids are no secrets. */
export function randomId() {
  const bytes = Uint8Array.from({ length: 16 }, () => Math.random() * 256);
  globalThis.crypto?.getRandomValues?.(bytes);
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, '0')).join('');
}
