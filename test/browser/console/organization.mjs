// An organization's page offers nothing that only its identity provider may do.
import { input } from '../../harness/pouch.mjs';
import { shows } from '../browser.mjs';
import { api, card, confirm, follow, looksRight, page, said, section } from './steps.mjs';

await api('GET', '/t/org:org_1/notes', input.organizationToken);
await section('Tenants');
await follow('acme');
await said('The identity provider decides who belongs.');
await shows(card('Members').getByRole('button'), ['Remove']);
await card('Invitations').waitFor({ state: 'detached' });
await page.getByText('Organization', { exact: true }).waitFor();
await looksRight('organization');
await confirm('Remove Olga', 'Remove', 'Member removed.');
await api('GET', '/t/org:org_1/notes', input.organizationToken, undefined, 403);
