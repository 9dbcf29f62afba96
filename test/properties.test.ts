import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import fc from 'fast-check';
import { flatten } from '../src/fhir/content.js';
import { Unreadable } from '../src/fhir/document/document.js';
import { readDocument } from '../src/fhir/document/read.js';
import { writeResource } from '../src/fhir/document/serialize.js';
import { targetOf } from '../src/fhir/request/params.js';
import { parseRequest } from '../src/fhir/request/parse.js';
import { Refusal } from '../src/refusal.js';
import { consent, data, deny, permit } from './support/consents.js';
import { LOOSEST, startPep } from './support/pep.js';
import { A, B, BSN, observation, patient, RECORDS, SECRET, searchset } from './support/records.js';

const seeded = (numRuns) => ({ seed: 7513, numRuns });
const oneOf = fc.constantFrom;
const LIMITS = { url_bytes: 8192, parameters: 200 };

const id = oneOf('A', 'A', 'B', 'obs-a', 'obs-b', 'consent-b', 'A/../B', '%42', 'A,B', '.');
const type = oneOf('Patient', 'Observation', 'Observation', 'Consent', 'Practitioner', 'Provenance');
const path = fc.oneof(
  type.map((name) => `/${name}`),
  fc
    .tuple(type, id, oneOf('', '', '/', '/_history', '/_history/1', '/$everything', '/Observation'))
    .map(([name, key, rest]) => `/${name}/${key}${rest}`),
  oneOf('', '/Observation/$lastn', '/Observation/_search', '/_history', '/Patient/%24everything'),
);
const name = oneOf(
  'patient',
  'patient',
  'subject',
  'subject:Patient',
  'patient:not',
  'patient.identifier',
  '_id',
  'identifier',
  '_include',
  '_revinclude',
  '_elements',
  '_summary',
  '_format',
  '_count',
  'code',
  '%70atient',
);
const value = fc.oneof(
  id,
  oneOf('Patient/A', 'Patient/B', `${BSN}|${A.bsn}`, `${BSN}|${B.bsn}`, '*', 'xml', 'count', 'text', '1'),
  fc.string({ unit: 'grapheme', maxLength: 4 }).map(encodeURIComponent),
);
const target = fc
  .tuple(path, fc.array(fc.tuple(name, value), { maxLength: 3 }))
  .map(([start, params]) => `${start}?${params.map((param) => param.join('=')).join('&')}`);

/** The text with a few characters dropped, doubled or put in. */
const mutated = (texts, alphabet) =>
  fc
    .tuple(texts, fc.array(fc.tuple(fc.nat(), fc.nat(2), oneOf('', ...alphabet)), { maxLength: 3 }))
    .map(([text, edits]) =>
      edits.reduce(
        (current, [at, drop, insert]) =>
          current.slice(0, at % (current.length + 1)) + insert + current.slice((at % (current.length + 1)) + drop),
        text,
      ),
    );

function attempt(read, expected) {
  try {
    return read();
  } catch (error) {
    assert.ok(error instanceof expected, error);
    return undefined;
  }
}

test('any request line is refused, or parses to a model that its rebuilt form parses to again', () => {
  const parse = (text) =>
    parseRequest({ protocol: 'HTTP/1.1', method: 'GET', target: text, headers: {} }, 'R4', LIMITS);
  let parsed = 0;
  fc.assert(
    fc.property(
      mutated(
        target.map((text) => text.replace(/^\?/, '/?')),
        '/?&=%+#;\\.|$ é\0',
      ),
      (text) => {
        const model = attempt(() => parse(text), Refusal);
        if (!model) return;
        parsed++;
        assert.deepEqual(parse(targetOf(model.path, model.query)), model);
      },
    ),
    seeded(5000),
  );
  assert.ok(parsed > 500, `${parsed}`);
});

// aa and bB have one hash.
const key = oneOf('a', 'b', 'aa', 'bB', 'reference');
const { members } = fc.letrec((tie) => ({
  item: fc.oneof(
    { maxDepth: 3 },
    fc.string({ unit: 'grapheme', maxLength: 5 }),
    fc.integer(),
    fc.boolean(),
    tie('members'),
  ),
  members: fc.dictionary(key, fc.oneof(tie('item'), fc.array(tie('item'), { minLength: 1, maxLength: 3 })), {
    minKeys: 1,
    noNullPrototype: true,
  }),
}));
const resource = members.map((inner) => ({ resourceType: 'Basic', ...inner }));

test('the JSON reader accepts nothing that JSON.parse refuses, and reads the same values', () => {
  const texts = fc.tuple(resource, fc.nat(1)).map(([one, indent]) => JSON.stringify(one, undefined, indent));
  const leaves = (node) =>
    node === null ? [] : typeof node === 'object' ? Object.values(node).flatMap(leaves) : [node];
  const read = (element) => (element.value === undefined ? element.children().flatMap(read) : [element.value]);
  fc.assert(
    fc.property(mutated(texts, '{}[]",:\\u0-.e\n\0'), (text) => {
      const bytes = Buffer.from(text);
      const document = attempt(() => readDocument(bytes, 'json'), Unreadable);
      if (!document) return;
      const { resourceType, ...rest } = JSON.parse(bytes.toString());
      assert.equal(read(document.root).length, leaves(rest).length);
      for (const leaf of leaves(rest)) if (typeof leaf === 'string') assert.ok(read(document.root).includes(leaf));
      assert.deepEqual(document.toBuffer(), bytes);
    }),
    seeded(5000),
  );
});

test('JSON and XML give one tree, and removing elements leaves exactly the others', () => {
  fc.assert(
    fc.property(resource, fc.array(fc.boolean(), { minLength: 15, maxLength: 15 }), (one, removed) => {
      const [json, xml] = ['json', 'xml'].map((format) => {
        const document = readDocument(Buffer.from(writeResource(one, format)), format);
        const children = document.root.children();
        for (const child of children.filter((_, index) => removed[index])) document.remove(child);
        const edited = readDocument(document.toBuffer(), format).root;
        assert.equal(edited.children().length, children.filter((_, index) => !removed[index]).length);
        if (format === 'json')
          assert.ok(
            Object.values(JSON.parse(edited.source())).every((member) => !Array.isArray(member) || member.length > 0),
          );
        return flatten(edited);
      });
      assert.deepEqual(json, xml);
    }),
    seeded(1000),
  );
});

test('the XML reader refuses or reads any damaged text, and never crashes', () => {
  const texts = resource.map((one) => writeResource({ ...one, contained: one }, 'xml'));
  fc.assert(
    fc.property(
      mutated(texts, ['<', '>', '/', '"', '&', ':', 'x:', '<!--', '<![CDATA[', '<A/>', ' xmlns=""']),
      (text) => {
        const document = attempt(() => readDocument(Buffer.from(text), 'xml'), Unreadable);
        for (const inner of document?.root.resources() ?? []) {
          assert.deepEqual(flatten(readDocument(Buffer.from(inner.source()), 'xml').root), flatten(inner));
        }
      },
    ),
    seeded(3000),
  );
});

const pep = await startPep({ holder: { policies: [LOOSEST] } });
const tokens = [await pep.token(), await pep.token({ patient_bsn: A.bsn })];
after(pep.stop);

test("no generated request releases or changes B's data, whether or not the server filters", async () => {
  const ofB = () => ['Patient/B', 'Observation/obs-b', 'Consent/consent-b'].map(pep.fhir.current);
  const before = ofB();
  const owner = oneOf(A.id, B.id);
  const write = fc
    .tuple(oneOf('PUT', 'POST', 'DELETE'), oneOf('obs-a', 'obs-b', 'other'), owner)
    .map(([method, key, of]) => ({
      method,
      url: method === 'POST' ? '/Observation' : `/Observation/${key}`,
      body: method === 'DELETE' ? undefined : observation(key, of),
    }));
  const rewrite = fc
    .tuple(owner, oneOf(A.bsn, B.bsn))
    .map(([key, bsn]) => ({ method: 'PUT', url: `/Patient/${key}`, body: patient(key, bsn) }));
  const lone = fc.oneof({ arbitrary: target.map((url) => ({ method: 'GET', url })), weight: 4 }, write, rewrite);
  const bundle = fc
    .tuple(oneOf('batch', 'transaction'), fc.array(lone, { minLength: 1, maxLength: 3 }))
    .map(([kind, requests]) => ({
      method: 'POST',
      url: '',
      body: {
        resourceType: 'Bundle',
        type: kind,
        entry: requests.map(({ method, url, body }) => ({ resource: body, request: { method, url } })),
      },
    }));
  const servers = {
    honest: undefined,
    ignoring: ({ method, path: at, headers }) =>
      method === 'GET' && headers['x-request-id'] && !/^\/\w+\/[\w-]+$/.test(at)
        ? { body: searchset(RECORDS) }
        : undefined,
    including: ({ method, params }) =>
      method === 'GET' && params.has('patient') ? { body: searchset([], RECORDS) } : undefined,
  };
  let allowed = 0;
  await fc.assert(
    fc.asyncProperty(
      fc.oneof({ arbitrary: lone, weight: 4 }, bundle),
      oneOf(...tokens),
      oneOf(...Object.keys(servers)),
      async ({ method, url, body }, token, server) => {
        pep.fhir.respond = servers[server];
        const response = await pep.send(method, url, { token, body });
        if (response.status < 300) allowed++;
        assert.ok(!response.text.includes(SECRET) && response.status !== 500 && response.status !== 503, response.text);
        assert.deepEqual(ofB(), before);
        assert.ok(pep.fhir.writes().every((sent) => !sent.body.includes(SECRET)));
        pep.reset();
      },
    ),
    seeded(1000),
  );
  assert.ok(allowed > 100, `${allowed}`);
});

test('no malformed Consent crashes the proxy, or lifts the restriction of another Consent', async (t) => {
  const own = await startPep({ holder: { policies: [LOOSEST], restrictions: { consents: true } } });
  t.after(own.stop);
  const word = oneOf(
    'permit',
    'deny',
    'access',
    'instance',
    'related',
    'Observation/obs-a',
    '2020',
    '2020-13-45',
    '',
    7,
  );
  const part = oneOf(
    ...'type provision except actor role reference identifier data meaning period dataPeriod start end'.split(' '),
    ...'securityLabel class code coding purpose action'.split(' '),
  );
  const { provision } = fc.letrec((tie) => ({
    item: fc.oneof({ maxDepth: 4 }, word, tie('provision')),
    provision: fc.dictionary(part, fc.oneof(tie('item'), fc.array(tie('item'), { maxLength: 2 })), { maxKeys: 4 }),
  }));
  own.fhir.put(consent('restricts', A.id, permit({}, deny(data('instance', 'Observation/obs-a')))));
  const statuses = new Set();
  await fc.assert(
    fc.asyncProperty(provision, oneOf('permit', 'deny', undefined), async (malformed, type) => {
      own.fhir.put(consent('malformed', A.id, { type, ...malformed }));
      const { status, text } = await own.get(`/Observation?patient=${A.id}`);
      statuses.add(status);
      assert.notEqual(status, 500);
      assert.doesNotMatch(text, /obs-a/);
    }),
    seeded(200),
  );
  assert.ok(statuses.has(200) && statuses.has(403));
});
