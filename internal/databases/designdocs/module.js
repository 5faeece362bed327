// Loads a design document that is written as a module, and turns its functions into text.
// module.go provides readFile and resolveFile, calls start, and then reads failure and result.
/* global readFile, resolveFile */
globalThis.couchgate = (() => {
  /** What the store gives a function, beside the language's own objects. */
  const provided = ['emit', 'sum', 'log', 'require', 'toJSON', 'isArray', 'getRow', 'Intl'];
  /** The functions that couchgate lets run. Others, such as lists, are only stored. */
  const runnable = /^(validate_doc_update|filters\/[^/]+|views\/[^/]+\/(map|reduce))$/;

  /** @type {Map<string, {exports: unknown}>} */
  const modules = new Map();

  /** @param {string} path A CommonJS module or a JSON file. */
  function require(path) {
    if (!modules.has(path)) {
      const module = { exports: {} };
      modules.set(path, module);
      const text = readFile(path);
      if (/\.json$/i.test(path)) module.exports = JSON.parse(text);
      else new Function('module', 'exports', 'require', text)(module, module.exports, (/** @type {string} */ name) => require(resolveFile(path, name)));
    }
    return modules.get(path)?.exports;
  }

  /** @param {string} code It is only parsed. */
  function parses(code) {
    try {
      return Boolean(new Function(code));
    } catch {
      return false;
    }
  }

  /**
   * Finds a variable that a function uses and does not declare. The parser tells: a variable cannot be renamed
   * to the reserved word enum, though a property can, and strict code can use eval but cannot declare it.
   * @param {string} source
   */
  function findOuterVariable(source) {
    const words = /[\w$]+/g;
    const renamed = (/** @type {string} */ name, /** @type {string} */ to) => `(${source.replace(words, (word) => (word === name ? to : word))})`;
    const isGuardedOrLabel = (/** @type {string} */ name) => ['typeof', 'break', 'continue'].some((keyword) => source.includes(`${keyword} ${name}`));
    return [...new Set(source.match(words))]
      .filter((name) => !(name in globalThis) && !provided.includes(name) && !isGuardedOrLabel(name) && parses(`'use strict'; let ${name}`))
      .find((name) => !parses(renamed(name, 'enum')) && parses(`'use strict'; ${renamed(name, 'eval')}`));
  }

  /**
   * Gives a function in a form that CouchDB compiles, which a declaration or a method is not.
   * @param {Function} fn
   * @param {string} field
   */
  function sourceOf(fn, field) {
    let source = String(fn);
    if (!parses(`(${source})`)) source = source.replace(/^[^(]*/, 'function ');
    if (/^function\s+[\w$]/.test(source)) source = `(${source})`;
    const outer = runnable.test(field) && findOuterVariable(source);
    if (outer) throw new Error(`${field} uses ${outer}, which is declared outside it; only the function's own text is stored, so move that inside`);
    return source;
  }

  /**
   * @param {any} value
   * @param {string} field
   */
  function toJSON(value, field) {
    const fields = new Map();
    return JSON.stringify(value, function (key, member) {
      const own = fields.has(this) ? [fields.get(this), key].filter(Boolean).join('/') : field;
      // In a list of documents, each begins anew.
      if (typeof member === 'object') fields.set(member, member?._id ? '' : own);
      if (member === undefined && runnable.test(own) && key !== 'reduce') throw new Error(`${own} is undefined`);
      return typeof member === 'function' ? sourceOf(member, own) : member;
    });
  }

  return {
    require,
    result: '',
    failure: 'the module did not finish',
    /**
     * @param {string} path
     * @param {string} field
     */
    async start(path, field) {
      try {
        const named = { ...(await import(path)) };
        const values = Object.values(named);
        const isOneDocument = field === '' && values.length === 1 && !/^(views|filters|validate_doc_update)$/.test(Object.keys(named)[0]);
        const exported = 'default' in named ? named.default : isOneDocument ? values[0] : named;
        this.result = toJSON(exported, field) ?? '{}';
        this.failure = this.result === '{}' ? 'it exports nothing; end it with "module.exports = …" or "export default …"' : '';
      } catch (thrown) {
        this.failure = String(thrown).replace(/^Error: /, '');
      }
    },
  };
})();
