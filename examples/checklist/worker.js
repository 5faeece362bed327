// A service worker that keeps the app's own files, and serves them when the network does not.
const worker = /** @type {any} */ (self); // The project is type-checked as a page, not as a worker.
const files = [
  './', 'style.css', 'icon.svg', 'pouchdb/pouchdb.min.js',
  'app.js', 'config.js', 'edits.js', 'session.js', 'view.js',
  new URLSearchParams(location.search).get('client') ?? './', // The client package, which the server serves.
].map((file) => new URL(file, location.href).href);

worker.oninstall = (/** @type {{ waitUntil(work: Promise<void>): void }} */ event) => {
  event.waitUntil(caches.open('checklist').then((cache) => cache.addAll(files)));
};

worker.onfetch = (/** @type {{ request: Request, respondWith(reply: Promise<Response>): void }} */ event) => {
  const file = event.request.url.replace(/(index\.html)?([?#].*)?$/, '');
  if (files.includes(file)) event.respondWith(networkFirst(event.request, file));
};

/**
 * @param {Request} request
 * @param {string} file The cache is keyed by this URL alone, since replies vary by Origin.
 */
async function networkFirst(request, file) {
  const cache = await caches.open('checklist');
  try {
    const response = await fetch(request, { signal: AbortSignal.timeout(3000) }); // A poor network may never answer.
    if (response.ok) await cache.put(file, response.clone());
    // A gateway answers 502, 503 or 504 for a server that is away.
    return response.status < 500 ? response : ((await cache.match(file)) ?? response);
  } catch {
    return (await cache.match(file)) ?? Response.error();
  }
}
