// What differs between browsers, Node and React Native.

/**
 * @param {string} what The part of the package that needs them.
 * @param {...string} names Of globals.
 */
export function needGlobals(what, ...names) {
  const missing = names.find((name) => !(/** @type {any} */ (globalThis)[name]));
  if (missing) throw new TypeError(`${what} needs the global ${missing}, which this runtime lacks`);
}

/** React Native makes no Blob of bytes. Attachments are then passed around in base64. */
export function makesBlobs() {
  try {
    URL.revokeObjectURL(URL.createObjectURL(new Blob([new Uint8Array(1)])));
    return true;
  } catch {
    return false;
  }
}

/** @param {Uint8Array[]} chunks */
export function base64(chunks) {
  needGlobals('an attachment', 'btoa');
  let text = '';
  for (const chunk of chunks) for (let at = 0; at < chunk.length; at += 8192) text += String.fromCharCode(...chunk.subarray(at, at + 8192));
  return btoa(text);
}

/** @param {string} text */
export function fromBase64(text) {
  const binary = atob(text);
  return new Uint8Array(binary.length).map((_, i) => binary.charCodeAt(i));
}

/** React Native's own URL only wraps its text, and cannot tell where a request would go. */
export function needStandardUrl() {
  if (new URL('http://a/b/../c').href !== 'http://a/c') throw new TypeError('gate.fetch needs a standard URL class, such as that of react-native-url-polyfill');
}
