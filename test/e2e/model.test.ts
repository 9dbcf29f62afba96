// Generated writes, alone and in a transaction, with empty, unknown and repeated elements.
// What HAPI keeps of an accepted one must mean what was sent.

import assert from 'node:assert/strict';
import { randomInt } from 'node:crypto';
import { test } from 'node:test';
import { disguise, draft } from '../model/drafts.js';
import { parse } from '../model/formats.js';
import { request, startProxy } from '../model/proxy.js';
import { type Random, seeded } from '../model/random.js';
import { at, bsnsOf, type Json, keyOf, linksOf, unique, valuesIn } from '../model/resource.js';
import { CALLER_URA, ref } from '../support/consents.js';
import { HOLDER_URA, PUBLIC_URL } from '../support/pep.js';
import { BSN, observation, patient, URA } from '../support/records.js';
import { startHapi } from './harness/hapi.js';

const SEED = Number(process.env.MODEL_SEED ?? 1);
const WRITES = Number(process.env.MODEL_WRITES ?? 400);
const AUTHORITY = ['status', 'scope.coding.code', 'category.coding.code', 'code.coding.code', 'policyRule'];

/** The owner, links, parties and authority of a resource. Of a repeated element, every value counts. */
function meaning(resource: Json) {
  const type = resource.resourceType;
  const identifiers = (paths: string[], system: string) =>
    paths.flatMap((path) => valuesIn(at(resource, `${path}.identifier`), system).map((value) => `${path} ${value}`));
  const parts = {
    owner: type === 'Patient' ? bsnsOf(resource) : identifiers(['subject', 'patient', 'for'], BSN),
    // Losing an element that FHIR does not define loses no link: no server follows it.
    links: linksOf(resource).flatMap(({ path, key }) => (path.includes('vendorField') ? [] : `${path} ${key}`)),
    parties: identifiers(['requester', 'requester.onBehalfOf', 'owner', 'organization'], URA),
    authority: ['Consent', 'Task'].includes(type)
      ? AUTHORITY.flatMap((path) => at(resource, path).map((value) => `${path} ${value}`))
      : [],
  };
  return Object.fromEntries(Object.entries(parts).map(([name, values]) => [name, unique(values).sort()]));
}

const URN = 'urn:uuid:7d3a1b52-6c0e-4f6b-9a57-0c1d2e3f4a5b';

/** Puts the other entry's `fullUrl` in the place of one text, or adds it where HAPI takes a uri. */
function withUrn({ pick }: Random, resource: Json): Json {
  const value = pick([URN, `Observation/${URN}`]);
  const text = JSON.stringify(resource);
  const places = [...text.matchAll(/(?<="(?:reference|url|system|policyRule)":")[^"]+/g)];
  const place = pick([...places, undefined]);
  if (!place) return { ...resource, extension: [{ url: 'urn:a', valueAttachment: { url: value } }] };
  return JSON.parse(text.slice(0, place.index) + value + text.slice(place.index + place[0].length));
}

function transactionOf(created: Json, updated: Json): Json {
  const entry = [
    { resource: created, request: { method: 'POST', url: created.resourceType } },
    { fullUrl: URN, resource: updated, request: { method: 'PUT', url: keyOf(updated) } },
  ];
  return { resourceType: 'Bundle', type: 'transaction', entry };
}

/** Stores two patients of our own, straight at HAPI. */
async function surroundingsAt(url: string, isStu3: boolean) {
  const run = randomInt(1e7, 9e7);
  const id = (name: string) => `model-${run}-${name}`;
  const bsns = [`${run}0`, `${run}1`];
  const records = [
    ...[HOLDER_URA, CALLER_URA].map((value) => ({
      resourceType: 'Organization',
      id: id(value),
      identifier: [{ system: URA, value }],
    })),
    ...bsns.flatMap((bsn) => [
      patient(id(bsn), bsn),
      { resourceType: 'Binary', id: id(`b${bsn}`), contentType: 'text/plain' },
      { resourceType: 'Specimen', id: id(`s${bsn}`), status: 'available' },
      observation(id(`o${bsn}`), id(bsn), { specimen: ref(`Specimen/${id(`s${bsn}`)}`) }),
      {
        resourceType: 'DocumentReference',
        id: id(`d${bsn}`),
        subject: ref(`Patient/${id(bsn)}`),
        content: [{ attachment: { url: `Binary/${id(`b${bsn}`)}` } }],
      },
    ]),
  ];
  const entry = records.map((resource) => ({ resource, request: { method: 'PUT', url: keyOf(resource) } }));
  const body = JSON.stringify({ resourceType: 'Bundle', type: 'transaction', entry });
  const response = await fetch(url, { method: 'POST', headers: { 'content-type': 'application/fhir+json' }, body });
  assert.ok(response.ok, await response.text());
  const organizations = { [HOLDER_URA]: keyOf(records[0]), [CALLER_URA]: keyOf(records[1]) };
  return { keys: records.map(keyOf), bsns, organizations, isStu3 };
}

for (const version of ['R4', 'STU3'] as const) {
  test(`HAPI ${version} stores an accepted write with the owner, links, parties and authority that were sent`, async (t) => {
    const hapi = await startHapi(version);
    const proxy = await startProxy({ url: hapi.url, version, timeout_seconds: 120 });
    t.after(() => proxy.stop().then(hapi.stop));
    const surroundings = await surroundingsAt(hapi.url, version === 'STU3');
    const scopes = ['allow_all', 'allow_all', 'allow_all', 'referral notified_pull'];
    const random = seeded(SEED);
    const read = async (key: string) =>
      (await fetch(`${hapi.url}/${key.replace(`${PUBLIC_URL}/`, '')}?_format=json`)).json();
    const accepted = { plain: new Set<string>(), disguised: 0 };

    for (let count = 0; count < WRITES; count++) {
      const plain = draft(random, surroundings);
      let resource = plain;
      for (let left = random.pick([0, 1, 1, 1, 2]); left > 0; left--)
        resource = disguise(random, resource, surroundings);
      const other = random.pick(surroundings.keys.filter((key) => key.startsWith('Observation/')));
      const isEntry = random.chance(0.4);
      const sent = isEntry
        ? request(random, 'transaction', 'POST', '', transactionOf(withUrn(random, resource), await read(other)))
        : request(random, 'create', 'POST', plain.resourceType, resource);
      const token = await proxy.token({
        scope: random.pick(scopes),
        ura: CALLER_URA,
        role: '01.015',
        purpose: 'TREAT',
      });
      const { status, location, record, text } = await proxy.send(token, sent);
      const story = `Write ${count} of seed ${SEED}: ${sent.body.trimEnd()}`;
      assert.notEqual(record.code, 'internal_error', story);
      if (status !== (isEntry ? 200 : 201)) continue;

      const stored = await read(isEntry ? at(parse(text), 'entry.response.location')[0] : location);
      // The proxy judges a link to an entry as one to that entry's resource.
      // It judges a control character as no value.
      const written = isEntry ? at(parse(sent.body), 'entry.resource')[0] : parse(sent.body);
      const body = JSON.stringify(written).replaceAll('\\u001f', '');
      const judged = JSON.parse(body.replace(new RegExp(`("(?:reference|url)":\\[?")${URN}`, 'g'), `$1${other}`));
      assert.equal(stored.resourceType, plain.resourceType, text);
      assert.deepEqual(meaning(stored), meaning(judged), `${story}\nStored: ${JSON.stringify(stored)}`);
      if (resource === plain) accepted.plain.add(plain.resourceType);
      else accepted.disguised++;
    }
    t.diagnostic(`Accepted: ${accepted.disguised} disguised writes, and plain ones of ${[...accepted.plain]}`);
    assert.ok(accepted.disguised >= 10 && accepted.plain.has('Task') && accepted.plain.has('Consent'));
  });
}
