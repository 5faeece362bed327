// Gives Node the globals of React Native: its polyfills of fetch and AbortController, and none of those that it lacks.
// Only XMLHttpRequest, which is native code there, is a stand-in. Node's own fetch needs what is removed here.
import { request } from 'node:http';
import { AbortController, AbortSignal } from 'abort-controller/dist/abort-controller.js';

/** The paths that have been asked for. */
export const requested = [];

const NodeUrl = URL;

class Blob {
  constructor(parts = []) {
    if (parts.some((part) => typeof part !== 'string')) throw new Error('React Native makes no Blob of bytes');
    this.bytes = Buffer.from(parts.join(''));
  }
}

class FileReader {
  #give(result) {
    this.result = result;
    setTimeout(() => this.onload());
  }

  readAsText = (blob) => this.#give(blob.bytes.toString());
  readAsArrayBuffer = (blob) => this.#give(new Uint8Array(blob.bytes).buffer);
}

class XMLHttpRequest {
  responseType = '';

  open(method, url) {
    const { hostname, port, pathname, search } = new NodeUrl(url);
    requested.push(pathname);
    this.request = request({ method, hostname, port, path: pathname + search, agent: false }).on('error', () => this.onerror());
  }

  setRequestHeader = (name, value) => this.request.setHeader(name, value);
  getAllResponseHeaders = () => Object.entries(this.headers).map(([name, value]) => `${name}: ${value}`).join('\r\n');

  abort() {
    this.onabort();
    this.request.destroy();
  }

  send(body) {
    this.request.end(body?.bytes ?? body).on('response', (reply) => reply.toArray().then((chunks) => {
      Object.assign(this, { status: reply.statusCode, headers: reply.headers, response: Object.assign(new Blob(), { bytes: Buffer.concat(chunks) }) });
      this.onload();
    }, () => this.onerror()));
  }
}

/** React Native's URL gives its text back, and little else. */
class TextUrl {
  constructor(text) {
    this.href = text.endsWith('/') ? text : `${text}/`;
  }
}

const define = (globals) => Object.entries(globals).forEach(([name, value]) => Object.defineProperty(globalThis, name, { value, configurable: true, writable: true }));

define({ Blob, FileReader, XMLHttpRequest, AbortController, AbortSignal });
const { fetch, Headers, Request, Response } = await import('whatwg-fetch/dist/fetch.umd.js').then((module) => module.default);
define({ fetch, Headers, Request, Response, URL: TextUrl });
for (const name of ['crypto', 'TextDecoder', 'TextEncoder', 'ReadableStream', 'CompressionStream', 'BroadcastChannel', 'structuredClone', 'DOMException']) delete globalThis[name];

/** What react-native-url-polyfill does. */
export const installStandardUrl = () => define({ URL: NodeUrl });
