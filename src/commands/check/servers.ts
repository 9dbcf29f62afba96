// Whether each FHIR server answers, takes the proxy's credentials, and is of the version that the file says.

import { type Element, valueAt } from '../../fhir/document/document.js';
import { readDocument } from '../../fhir/document/read.js';
import { MEDIA_TYPE, readContentType } from '../../fhir/request/media.js';
import { adviceOn, learnBase, linksOf } from '../../fhir/search-result.js';
import type { Endpoint } from '../../net/endpoint.js';
import type { Probe } from '../../net/probe.js';
import { messageOf } from '../../refusal.js';
import type { FhirServer } from '../../upstream/fhir-server.js';
import { NO_ID } from '../../upstream/offered-types.js';

const VERSION_PREFIX = { R4: '4.0', STU3: '3.0' } as const;

export function serverProbe(server: FhirServer): Probe {
  const { name, settings, version } = server;
  const run = async (): Promise<void> => {
    await server.token?.().catch((error: unknown) => {
      throw new Error(`${messageOf(error)}. Check ${name}.oauth2.`);
    });
    const { status, root: statement } = await get(server, '/metadata').catch((error: unknown) => {
      throw new Error(`${messageOf(error)}. Check ${name}.url and ${name}.tls, and that the server runs.`);
    });
    if (status === 401 || status === 403) throw new Error(`status ${status}. ${credentialsAdvice(server)}`);
    if (statement?.resourceType !== 'CapabilityStatement')
      throw new Error(
        `/metadata gave status ${status} and no CapabilityStatement. ${name}.url must be the FHIR base, such as …/fhir.`,
      );
    const actual = valueAt(statement, 'fhirVersion');
    if (name !== 'directory' && actual && !actual.startsWith(VERSION_PREFIX[version]))
      throw new Error(`the server has FHIR ${actual}, but ${name}.version is ${version}.`);
    if (name === 'fhir') await checkLinks(server);
  };
  return { name: `${name} ${settings.url}`, run };
}

export function credentialsAdvice({ name, settings }: FhirServer): string {
  return settings.oauth2
    ? `The server does not take the token for this. Check ${name}.oauth2.scopes, and what the client may do.`
    : `Put the server's credentials in ${name}.headers or ${name}.oauth2.`;
}

/** Looks at the links of a search that finds nobody. */
async function checkLinks(server: FhirServer): Promise<void> {
  const { addresses } = server;
  const { root } = await get(server, `/Patient?_id=${NO_ID}`);
  if (root?.resourceType !== 'Bundle') return;
  learnBase(root, '/Patient', addresses);
  const links = [...linksOf(root, 'self'), ...linksOf(root, 'next')].map((link) => addresses.absolute(link));
  const unknown = links.find((link) => link.startsWith('http') && addresses.below(link) === undefined);
  if (unknown) throw new Error(`${adviceOn(unknown)}.`);
}

async function get(server: Endpoint, path: string): Promise<{ status: number; root: Element | undefined }> {
  const call = { method: 'GET', path, headers: { accept: MEDIA_TYPE.json }, maxBytes: 2 ** 25, repeatable: true };
  const { status, headers, body } = await server.send(call);
  const { format } = readContentType(headers['content-type']);
  return { status, root: status === 200 && format ? readDocument(body, format).root : undefined };
}
