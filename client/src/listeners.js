/** The listeners of a gate or a database. */
export class Listeners {
  /** @type {Map<PropertyKey, Set<(event: any) => unknown>>} */
  #byType;

  /** @param {string[]} types */
  constructor(types) {
    this.#byType = new Map(types.map((type) => [type, new Set()]));
  }

  /**
   * @param {PropertyKey} type
   * @param {(event: any) => unknown} listener
   */
  add(type, listener) {
    const listeners = this.#byType.get(type);
    if (!listeners) throw new TypeError(`there is no event ${String(type)}, only ${[...this.#byType.keys()].join(', ')}`);
    listeners.add(listener);
    return () => void listeners.delete(listener);
  }

  /** @param {string} type */
  has(type) {
    return Boolean(this.#byType.get(type)?.size);
  }

  /**
   * Calls the listeners, waits for those that return a promise, and reports whether any failed.
   * @param {string} type
   * @param {unknown} event
   */
  async emit(type, event) {
    const results = await Promise.allSettled([...(this.#byType.get(type) ?? [])].map(async (listener) => listener(event)));
    const failures = results.filter((result) => result.status === 'rejected');
    for (const { reason } of failures) console.error(`couchgate-client: a listener of ${type} failed:`, reason);
    return failures.length > 0;
  }
}
