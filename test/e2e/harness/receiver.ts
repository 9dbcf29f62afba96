// A receiving system: it asks, and then follows every reference and attachment in what it gets.

import assert from 'node:assert/strict';
import { PUBLIC_URL } from '../../support/pep.js';

/** What is about no patient, and so may be read without consent. */
const SHARED = /^(?:Location|Medication|Organization|Practitioner|PractitionerRole|Device)\//;
const FHIR_JSON = { accept: 'application/fhir+json' };

export const keyOf = ({ resourceType, id }) => `${resourceType}/${id}`;

/** Stores resources straight at the server, each under its own id, so that a second run finds them as the first did. */
export async function store(hapi, resources) {
  const entry = resources.map((resource) => ({ resource, request: { method: 'PUT', url: keyOf(resource) } }));
  const response = await fetch(hapi.url, {
    method: 'POST',
    headers: { 'content-type': 'application/fhir+json' },
    body: JSON.stringify({ resourceType: 'Bundle', type: 'transaction', entry }),
  });
  assert.ok(response.ok, await response.text());
}

/** The server's own answer, with its addresses as the proxy would give them. */
export async function direct(hapi, path) {
  const headers = { ...FHIR_JSON, 'cache-control': 'no-cache' };
  const response = await fetch(`${hapi.url}/${path.replaceAll('|', '%7C')}`, { headers });
  return { status: response.status, body: JSON.parse((await response.text()).replaceAll(hapi.url, PUBLIC_URL)) };
}

/** The paths on this server that a resource names, as a reference or as an attachment. */
function linksIn(value): string[] {
  if (typeof value !== 'object' || value === null) return [];
  const own = [value.reference, value.contentType && value.url].filter((url) => typeof url === 'string');
  const local = own.map((url) => url.replace(`${PUBLIC_URL}/`, '')).filter((url) => /^[A-Z]\w+\//.test(url));
  return [...local, ...Object.values(value).flatMap(linksIn)];
}

const resourcesIn = (body) => (body.resourceType === 'Bundle' ? (body.entry ?? []).map((one) => one.resource) : [body]);
const byKey = (body) => Object.fromEntries(resourcesIn(body).map((resource) => [keyOf(resource), resource]));

/**
 * Sends `requests` through the proxy, and then reads each link in their answers, and each link in those. Whatever is
 * answered must be what the server itself answers. A link that the server has and the proxy refuses is `closed`.
 */
export async function receive(pep, hapi, token, requests: string[]) {
  const links = new Set<string>();
  const [opened, closed, dangling] = [[], [], []] as string[][];
  const take = (body) => {
    for (const link of linksIn(resourcesIn(body))) links.add(link);
  };
  const both = (path) => Promise.all([pep.get(`/${path}`, { token, headers: FHIR_JSON }), direct(hapi, path)]);
  for (const path of requests) {
    // HAPI's own `$lastn` needs Elasticsearch. These patients have one value of each code, so a search gives the same.
    const [ours, theirs] = await Promise.all([
      pep.get(`/${path}`, { token }),
      direct(hapi, path.replace('/$lastn', '')),
    ]);
    assert.deepEqual([ours.status, theirs.status], [200, 200], `${path}: ${ours.text}`);
    assert.ok(!ours.body.link?.some(({ relation }) => relation === 'next'), `${path} has more pages`);
    assert.deepEqual(byKey(ours.body), byKey(theirs.body), path);
    take(ours.body);
  }
  for (const link of links) {
    const [ours, theirs] = await both(link);
    if (ours.status === 200) {
      assert.deepEqual(ours.body, theirs.body, link);
      take(ours.body);
    } else {
      assert.ok([403, 404].includes(ours.status), `${link}: ${ours.text}`);
    }
    (ours.status === 200 ? opened : theirs.status === 200 ? closed : dangling).push(link);
  }
  return { opened, closed, dangling };
}

/** Asks for each path with a token that has no right to them. `mayReadShared`: what is about no patient stays open. */
export async function assertNoPatientData(pep, token, paths: string[], { mayReadShared = false } = {}) {
  for (const path of paths) {
    const { status, text, body } = await pep.get(`/${path}`, { token, headers: FHIR_JSON });
    if (status === 200 && mayReadShared && SHARED.test(path)) assert.doesNotMatch(text, /Patient\/|PTRES|bsn/, path);
    else assert.deepEqual([status, body.resourceType], [403, 'OperationOutcome'], path);
  }
}
