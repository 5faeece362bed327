// An administrator does each of the console's tasks. Each change is checked through the API.
import { input } from '../../harness/pouch.mjs';
import { finish } from '../browser.mjs';

for (const part of ['people', 'documents', 'operations']) await import(`./${part}.mjs`);
if (input.otherUrl) await import('./stale.mjs');
await import('./organization.mjs');
await finish('done');
