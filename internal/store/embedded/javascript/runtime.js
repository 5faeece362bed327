// What a design document's function finds around it, and how each kind of function is called.
// worker.go evaluates this file once for each function, and calls the value of its last expression.
(() => {
  'use strict';

  // Taken now, because the user's code may replace the globals.
  const { parse, stringify } = JSON;
  const { isArray } = Array;
  const { freeze } = Object;
  const Buffer = ArrayBuffer;
  // eslint-disable-next-line no-eval -- Running the user's source is this file's job.
  const evaluate = eval;

  const maxLogs = 10;
  const maxLogLength = 1000;

  /** @type {(...args: any[]) => any} */
  let userFunction;
  /** @type {(input: any) => any} */
  let call;
  /** The design document, and the argument that is the same for all inputs. @type {any} */
  let design, shared;
  /** @type {unknown[][]} */
  let emitted = [];
  /** @type {string[]} */
  let logs = [];

  /** @param {unknown} message */
  function log(message) {
    if (logs.length < maxLogs) {
      logs.push(String(typeof message === 'string' || message instanceof Error ? message : stringify(message)).slice(0, maxLogLength));
    }
  }

  /**
   * Names what a function threw, as [name, reason]. CouchDB also knows the form ['error', name, reason].
   * @param {any} thrown
   */
  function describe(thrown) {
    if (isArray(thrown) && (thrown[0] === 'error' || thrown[0] === 'fatal')) return [String(thrown[1]), String(thrown[2])];
    if (thrown instanceof Error) return [String(thrown.name), String(thrown.message)];
    if (thrown === null) return ['InternalError', 'out of memory'];
    return ['unnamed_error', String(stringify(thrown))];
  }

  /**
   * Logs what a map or reduce function threw, unless that must fail the query: running out of memory or stack does.
   * @param {any} thrown
   * @param {string} where
   */
  function logUnlessFatal(thrown, where) {
    if (thrown === null || thrown === 'fatal_error' || thrown?.name === 'InternalError' || thrown?.[0] === 'fatal') throw thrown;
    log(`${where} threw ${describe(thrown).join(': ')}`);
  }

  /** @param {any} value An object or array from JSON. */
  function freezeDeeply(value) {
    for (const name in value) {
      const member = value[name];
      if (typeof member === 'object' && member !== null) freezeDeeply(member);
    }
    return freeze(value);
  }

  /** @type {Record<string, (input: any) => any>} */
  const kinds = {
    map(doc) {
      emitted = [];
      try {
        userFunction(freezeDeeply(doc));
      } catch (thrown) {
        logUnlessFatal(thrown, `For the document ${doc._id}, the function`);
        return [];
      }
      return emitted;
    },
    reduce([keys, values, rereduce]) {
      try {
        return userFunction(keys, values, rereduce);
      } catch (thrown) {
        logUnlessFatal(thrown, 'The function');
        return null;
      }
    },
    filter: (doc) => Boolean(userFunction.call(design, doc, shared)),
    viewFilter(doc) {
      emitted = [];
      userFunction(doc);
      return emitted.length > 0;
    },
    validate([newDoc, oldDoc]) {
      try {
        userFunction.call(design, newDoc, oldDoc, shared[0], shared[1]);
        return null;
      } catch (/** @type {any} */ thrown) {
        if (typeof thrown !== 'object') return ['unknown_error', String(thrown)];
        if (thrown === null || thrown instanceof Error || isArray(thrown)) return describe(thrown);
        const name = ['forbidden', 'unauthorized'].find((known) => known in thrown);
        return name ? [name, thrown[name] ?? null] : ['unknown_error', Object.values(thrown)[0] ?? null];
      }
    },
  };

  /** @type {Map<string, {exports: unknown}>} */
  const modules = new Map();

  /**
   * Loads a CommonJS module from the design document.
   * @param {string[]} folder The path to the module that asks, less its own name.
   * @param {string} name
   */
  function requireFrom(folder, name) {
    const steps = name.split('/');
    const path = steps[0] === '.' || steps[0] === '..' ? [...folder] : [];
    for (const step of steps) {
      if (step === '..') path.pop();
      else if (step !== '.') path.push(step);
    }
    const id = path.join('/');
    const source = path.reduce((parent, step) => parent?.[step], design);
    if (typeof source !== 'string') throw ['error', 'invalid_require_path', `The design document has no module at "${id}"`];
    let module = modules.get(id);
    if (!module) {
      // It is listed before it runs, so that modules may require each other.
      modules.set(id, (module = Object.assign({ exports: {} }, { id })));
      try {
        const require = (/** @type {string} */ other) => requireFrom(path.slice(0, -1), other);
        evaluate(`(function (module, exports, require) { ${source}\n})`).call(globalThis, module, module.exports, require);
      } catch (thrown) {
        modules.delete(id);
        throw ['error', 'compilation_error', `Module require('${name}') raised error ${describe(thrown).join(': ')}`];
      }
    }
    return module.exports;
  }

  /**
   * Reports whether a statement could begin after this text, at the top level. It runs nothing.
   * @param {string} text
   */
  function isWholeScript(text) {
    try {
      return Boolean(new Function(text));
    } catch {
      return false;
    }
  }

  /**
   * Evaluates source whose last statement gives the function. That statement is usually
   * "function (doc) {…}", which is no valid statement until a "0," makes it an expression.
   * @param {string} source
   */
  function compile(source) {
    const attempts = [...source.matchAll(/\bfunction(?:\s|\/\*.*?\*\/)*\(/g)].slice(0, 100).map(({ index }) => index);
    let firstError;
    for (const index of [...attempts, -1]) {
      if (index > 0 && !isWholeScript(source.slice(0, index))) continue;
      try {
        return evaluate(index < 0 ? source : `${source.slice(0, index)}0,${source.slice(index)}`);
      } catch (thrown) {
        if (!(thrown instanceof SyntaxError)) throw thrown;
        firstError ??= thrown;
      }
    }
    throw firstError;
  }

  /** The order is that of the constants in worker.go. @type {((...args: string[]) => string | undefined)[]} */
  const commands = [
    function load(kind, source, designJSON) {
      call = kinds[kind];
      design = parse(designJSON);
      if (design) Object.assign(globalThis, { require: (/** @type {string} */ name) => requireFrom([], name) });
      try {
        userFunction = compile(source);
      } catch (thrown) {
        throw ['error', 'compilation_error', `${describe(thrown).join(': ')} (${source.slice(0, maxLogLength)})`];
      }
      if (typeof userFunction !== 'function') {
        throw ['error', 'compilation_error', `Expression does not eval to a function. (${source.slice(0, maxLogLength)})`];
      }
      return '';
    },
    function share(json) {
      shared = parse(json);
      return '';
    },
    function run(json) {
      const output = stringify(call(parse(json))) ?? 'null';
      // Half of a surrogate pair, as from doc.name[0], has no form in UTF-8.
      return output.includes('\\ud') ? output.replace(/\\(?:\\|ud...)/g, (found) => (found === '\\\\' ? found : '\\ufffd')) : output;
    },
    function takeLogs() {
      const taken = logs;
      logs = [];
      return taken.length > 0 ? stringify(taken) : '';
    },
    function allocate() {
      new Buffer(16 << 10);
      return '';
    },
  ];

  Object.assign(globalThis, {
    emit(/** @type {unknown} */ key, /** @type {unknown} */ value) {
      emitted.push([key, value instanceof Error ? { error: value.name, message: value.message } : value]);
    },
    sum: (/** @type {any} */ values) => Object.values(values ?? []).reduce((total, value) => total + value, 0),
    toJSON: stringify,
    isArray,
    log,
  });

  return (/** @type {number} */ command, /** @type {string} */ a, /** @type {string} */ b, /** @type {string} */ c) => {
    try {
      return commands[command](a, b, c);
    } catch (thrown) {
      emitted = [];
      return `!${stringify(describe(thrown))}`;
    }
  };
})();
