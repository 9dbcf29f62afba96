import assert from 'node:assert/strict';
import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { SaxesParser } from 'saxes';
import { readAnswer } from '../src/context/mitz/answer.js';
import { Mitz, missingMitzClaims } from '../src/context/mitz/mitz.js';
import { writeQuestion } from '../src/context/mitz/question.js';
import { Refusal } from '../src/refusal.js';
import { createMitz, readQuestion } from '../src/sandbox/mitz.js';
import { Authority } from './support/certificates.js';
import { stop } from './support/servers.js';

const BSN = '999970008';
const OTHER_BSN = '999970021';
const subject = {
  client_qualifications: ['pzp_gf'],
  subject_id: '900000009',
  subject_role: ['01.041', '01.010'],
  subject_organization_id: '00000020',
  subject_facility_type: 'V6',
};
const question = { bsn: BSN, subject, category: 'GGC002', purpose: 'TREAT' };
const asked = {
  bsn: BSN,
  holderType: 'Z3',
  holderUra: '00000666',
  category: 'GGC002',
  role: '01.041',
  practitioner: '900000009',
  requesterUra: '00000020',
  requesterType: 'V6',
  purpose: 'TREAT',
};

// Written out here, and with other prefixes, so that the reader is not tested against its own constants.
const echo = (id, value) =>
  `<Attribute AttributeId="${id}" IncludeInResult="true"><AttributeValue>${value}</AttributeValue></Attribute>`;
const PATIENT = echo(
  'urn:oasis:names:tc:xacml:2.0:resource:resource-id',
  `<v3:InstanceIdentifier root="2.16.840.1.113883.2.4.6.3" extension="${BSN}"/>`,
);
const HOLDER = echo(
  'urn:ihe:iti:appc:2016:author-institution:id',
  '<v3:InstanceIdentifier root="2.16.528.1.1007.3.3" extension="00000666"/>',
);
const CATEGORY = echo(
  'urn:ihe:iti:appc:2016:document-entry:event-code',
  '<v3:CodedValue code="GGC002" codeSystem="2.16.840.1.113883.2.4.3.111.5.10.1"/>',
);
const DECISION = '<Decision>Permit</Decision>';
const STATUS = '<Status><StatusCode Value="urn:oasis:names:tc:xacml:1.0:status:ok"/></Status>';
const RESULT = `<Result>${DECISION}${STATUS}<Attributes>${PATIENT}${HOLDER}</Attributes><Attributes>${CATEGORY}</Attributes></Result>`;
const RESPONSE = `<Response xmlns="urn:oasis:names:tc:xacml:3.0:core:schema:wd-17" xmlns:v3="urn:hl7-org:v3">${RESULT}</Response>`;
const HEADER =
  '<e:Header xmlns:w="http://www.w3.org/2005/08/addressing"><w:Action>http://schemas.otv.nl/toestemmingsregister/XACMLAuthzDecisionQuery/IGeslotenAutorisatievraagService/XACMLAuthzDecisionQueryResponse</w:Action></e:Header>';
const PERMIT = `<e:Envelope xmlns:e="http://www.w3.org/2003/05/soap-envelope">${HEADER}<e:Body>${RESPONSE}</e:Body></e:Envelope>`;
const DENY = PERMIT.replace('>Permit<', '>Deny<');

const read = (xml) => readAnswer(Buffer.from(xml), asked, 'urn:uuid:1');

function changed(from, to) {
  assert.ok(PERMIT.includes(from), `the answer holds ${from}`);
  return PERMIT.replaceAll(from, to);
}

const unavailable = (reason) => (error) => {
  assert.ok(error instanceof Refusal, error);
  assert.equal(error.code, 'mitz_unavailable');
  assert.match(error.notes.reason, reason);
  assert.doesNotMatch(JSON.stringify([error.message, error.notes]), /9999\d{5}/);
  return true;
};

async function serve(t, listener, tls?) {
  const server = tls ? https.createServer(tls, listener) : http.createServer(listener);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => stop(server));
  return `${tls ? 'https' : 'http'}://127.0.0.1:${server.address().port}/tst/mitz`;
}

const client = (url, settings = {}) =>
  new Mitz({ ura: '00000666', facility_type: 'Z3', mitz: { url, cache_seconds: 0, timeout_seconds: 20, ...settings } });

async function standIn(t, decide = () => 'Permit', settings = {}) {
  const questions = [];
  const listener = createMitz((one) => {
    questions.push(one);
    return decide(one);
  });
  return { mitz: client(await serve(t, listener), settings), questions };
}

const replying =
  (status, body, headers = {}) =>
  (_request, response) =>
    response.writeHead(status, { 'content-type': 'application/soap+xml', ...headers }).end(body);

test('the question goes over the wire as Mitz specifies it', async (t) => {
  let sent;
  const url = await serve(t, async (request, response) => {
    sent = { method: request.method, url: request.url, headers: request.headers, body: await text(request) };
    replying(200, PERMIT)(request, response);
  });
  assert.deepEqual(await client(url).ask(question), { permit: true, cached: false });

  assert.equal(`${sent.method} ${sent.url}`, 'POST /tst/mitz/geslotenautorisatievraag/xacml3');
  assert.equal(
    sent.headers['content-type'],
    'application/soap+xml; charset=UTF-8; action="XACMLAuthorizationDecisionQueryRequest"',
  );
  const lines = [];
  const parser = new SaxesParser({ xmlns: true });
  const namespaces = new Set();
  parser.on('opentag', ({ uri, local, attributes }) => {
    namespaces.add(uri);
    const values = Object.values(attributes).filter(({ prefix }) => prefix !== 'xmlns');
    const line = [local, ...values.map(({ value }) => value)].join(' ');
    if (uri === 'urn:hl7-org:v3' || local === 'AttributeValue') lines.push(`${lines.pop()} ${line}`);
    else lines.push(line);
  });
  parser.on('text', (content) => lines.push(`${lines.pop()} = ${content}`));
  parser.write(sent.body).close();
  const ii = (id, echoed, root, value) =>
    `Attribute ${id} ${echoed} AttributeValue urn:hl7-org:v3#II InstanceIdentifier ${root} ${value}`;
  const cv = (id, echoed, system, code) =>
    `Attribute ${id} ${echoed} AttributeValue urn:hl7-org:v3#CV CodedValue ${code} ${system}`;
  const facility = '2.16.840.1.113883.2.4.15.1060';
  assert.deepEqual(lines, [
    'Envelope',
    'Header',
    'Action 1 = XACMLAuthorizationDecisionQueryRequest',
    `MessageID = urn:uuid:${sent.headers['x-request-id']}`,
    `To = ${url}/geslotenautorisatievraag/xacml3`,
    'ReplyTo',
    'Address = http://www.w3.org/2005/08/addressing/anonymous',
    'Body',
    'XACMLAuthzDecisionQuery',
    'Request false false',
    'Attributes urn:oasis:names:tc:xacml:3.0:attribute-category:resource resource',
    ii('urn:oasis:names:tc:xacml:2.0:resource:resource-id', true, '2.16.840.1.113883.2.4.6.3', BSN),
    cv('urn:ihe:iti:appc:2016:document-entry:healthcare-facility-type-code', true, facility, 'Z3'),
    ii('urn:ihe:iti:appc:2016:author-institution:id', true, '2.16.528.1.1007.3.3', '00000666'),
    'Attributes urn:oasis:names:tc:xacml:3.0:attribute-category:action action0',
    cv('urn:ihe:iti:appc:2016:document-entry:event-code', true, '2.16.840.1.113883.2.4.3.111.5.10.1', 'GGC002'),
    'Attributes urn:oasis:names:tc:xacml:1.0:subject-category:access-subject subject',
    cv('urn:oasis:names:tc:xacml:2.0:subject:role', true, '2.16.840.1.113883.2.4.15.111', '01.041'),
    ii('urn:ihe:iti:xua:2017:subject:provider-identifier', true, '2.16.528.1.1007.3.1', '900000009'),
    ii('urn:nl:otv:names:tc:1.0:subject:provider-institution', false, '2.16.528.1.1007.3.3', '00000020'),
    cv('urn:nl:otv:names:tc:1.0:subject:consulting-healthcare-facility-type-code', false, facility, 'V6'),
    'Attributes urn:oasis:names:tc:xacml:3.0:attribute-category:environment environment',
    cv('urn:oasis:names:tc:xspa:1.0:subject:purposeofuse', false, '2.16.840.1.113883.1.11.20448', 'TREAT'),
  ]);
  assert.deepEqual(
    [...namespaces],
    [
      'http://www.w3.org/2003/05/soap-envelope',
      'http://www.w3.org/2005/08/addressing',
      'urn:oasis:names:tc:xacml:3.0:profile:saml2.0:v2:schema:protocol:wd-14',
      'urn:oasis:names:tc:xacml:3.0:core:schema:wd-17',
      'urn:hl7-org:v3',
    ],
  );
});

test('under a mandate the delegating practitioner is the responsible one', async (t) => {
  const { mitz, questions } = await standIn(t, () => 'Deny');
  const delegation = { delegation_registered_by: '000012345', delegation_role_code: '01.015', subject_role: undefined };
  const answer = await mitz.ask({ ...question, subject: { ...subject, ...delegation } });
  assert.equal(answer.permit, false);
  assert.deepEqual(questions, [{ ...asked, practitioner: '000012345', role: '01.015', mandated: '900000009' }]);
});

test('text stays text in a question', () => {
  const value = fc.string({ minLength: 1, unit: fc.constantFrom(...'<>&"\'/=; \t\na1é', ']]>', '<!--', '&amp;') });
  const questions = fc.record(Object.fromEntries([...Object.keys(asked), 'mandated'].map((field) => [field, value])));
  fc.assert(
    fc.property(questions, value, (one, to) => {
      assert.deepEqual(readQuestion(writeQuestion(one, 'urn:uuid:1', to)).question, { ...one });
    }),
    { seed: 1, numRuns: 200 },
  );
});

test('claims that are absent or unfit are named, and Mitz is not asked', async (t) => {
  const { mitz, questions } = await standIn(t);
  assert.deepEqual(missingMitzClaims(subject), []);
  for (const [change, name] of [
    [{ subject_id: undefined }, 'subject_id (user_id)'],
    [{ subject_id: 'jan@example.org' }, 'subject_id (user_id)'],
    [{ subject_id: '9'.repeat(61) }, 'subject_id (user_id)'],
    [{ subject_role: [] }, 'subject_role (user_role)'],
    [{ subject_role: ['01.015\n'] }, 'subject_role (user_role)'],
    [{ subject_organization_id: '' }, 'subject_organization_id (organization_ura)'],
    [{ subject_facility_type: undefined }, 'subject_facility_type (organization_facility_type)'],
    [{ delegation_registered_by: '000012345' }, 'delegation_role_code'],
    [{ delegation_role_code: '01.015' }, 'delegation_registered_by'],
  ]) {
    assert.deepEqual(missingMitzClaims({ ...subject, ...change }), [name]);
    await assert.rejects(mitz.ask({ ...question, subject: { ...subject, ...change } }), { code: 'claim_missing' });
  }
  assert.deepEqual(questions, []);
});

test('an answer is read however its XML is written', () => {
  assert.equal(read(DENY), false);
  for (const xml of [
    PERMIT,
    `\uFEFF<?xml version="1.0" encoding="utf-8"?>\n${changed('><', '>\r\n  <')}\n`,
    changed(HEADER, ''),
    changed(STATUS, ''),
    changed('>Permit<', '>\n  <![CDATA[Permit]]>\n<'),
    changed('</e:Header>', '<w:RelatesTo>urn:uuid:1</w:RelatesTo><t:Trace xmlns:t="urn:t"><t:a/></t:Trace></e:Header>'),
    changed(
      '</Status>',
      '<StatusMessage>Success</StatusMessage></Status><AssociatedAdvice><Advice/></AssociatedAdvice>',
    ),
    changed(HOLDER, HOLDER + echo('urn:example:other', 'text')),
  ]) {
    assert.equal(read(xml), true, xml);
  }
});

const FAULT = `<e:Fault><e:Code><e:Value>e:Receiver</e:Value></e:Code><e:Reason>${BSN}</e:Reason></e:Fault>`;

for (const [name, xml, reason] of [
  ['Indeterminate', changed('>Permit<', '>Indeterminate<'), /is Indeterminate/],
  ['NotApplicable', changed('>Permit<', '>NotApplicable<'), /is NotApplicable/],
  ['an unknown decision', changed('>Permit<', `>permit ${BSN}<`), /no decision/],
  ['a decision split by a comment', changed('>Permit<', '>Permit<!---->Deny<'), /no decision/],
  ['no decision', changed(DECISION, `<!--${DECISION}-->`), /no decision/],
  [
    'a decision in a header only',
    changed(DECISION, '').replace('</e:Header>', `${RESPONSE}</e:Header>`),
    /no decision/,
  ],
  [
    'a decision in another namespace',
    changed('<Decision>', '<Decision xmlns="urn:x">'),
    /unexpected element in Result/,
  ],
  ['two decisions', changed(DECISION, `${DECISION}<Decision>Deny</Decision>`), /more than one Decision/],
  ['two results', changed(RESULT, RESULT + RESULT.replace('GGC002', 'GGC013')), /more than one Result/],
  ['two responses', changed(RESPONSE, RESPONSE + RESPONSE), /more than one Response/],
  ['a failed status', changed('status:ok', 'status:processing-error'), /not ok/],
  ['an obligation', changed(STATUS, '<Obligations><Obligation/></Obligations>'), /unexpected element in Result/],
  ['another patient', changed(BSN, OTHER_BSN), /another patient/],
  ['a second patient', changed(PATIENT, PATIENT + PATIENT.replace(BSN, OTHER_BSN)), /another patient/],
  ['a second patient as text', changed(PATIENT, PATIENT + PATIENT.replace(/<v3.*?>/, OTHER_BSN)), /echoes text/],
  ['the number in another system', changed('2.4.6.3', '2.4.6.1'), /another patient/],
  ['another holder', changed('00000666', '00000667'), /another data holder/],
  ['another category', changed('GGC002', 'GGC013'), /another category/],
  ['the category twice', changed(CATEGORY, CATEGORY + CATEGORY), /category twice/],
  ['no patient', changed(PATIENT, ''), /which patient/],
  ['no holder', changed(HOLDER, ''), /which data holder/],
  ['no category', changed(CATEGORY, ''), /which category/],
  ['no echo at all', changed(RESULT, `<Result>${DECISION}</Result>`), /which patient/],
  ['another action', changed('QueryResponse<', 'QueryFault<'), /another wsa:Action/],
  [
    'another message id',
    changed('</e:Header>', '<w:RelatesTo>urn:uuid:2</w:RelatesTo></e:Header>'),
    /another question/,
  ],
  ['a fault', changed(RESPONSE, FAULT), /SOAP fault/],
  ['a fault after a permit', changed(RESPONSE, RESPONSE + FAULT), /SOAP fault/],
  ['SOAP 1.1', changed('www.w3.org/2003/05/soap-envelope', 'schemas.xmlsoap.org/soap/envelope/'), /as its root/],
  ['a DOCTYPE', `<!DOCTYPE e [<!ENTITY p "Permit">]>${changed('>Permit<', '>&p;<')}`, /DOCTYPE/],
  ['deep nesting', changed('</e:Header>', `${'<a>'.repeat(63)}${'</a>'.repeat(63)}</e:Header>`), /too deeply/],
  ['a missing end', PERMIT.slice(0, -1), /well-formed/],
  ['a BSN in a broken tag', changed('</Result>', `</p${BSN}>`), /well-formed/],
  ['a second document', PERMIT + DENY, /well-formed|more than one/],
  ['nothing in it', '', /well-formed/],
  ['UTF-16', Buffer.from(`\uFEFF${PERMIT}`, 'utf16le'), /not UTF-8/],
]) {
  test(`an answer with ${name} is no decision`, () => assert.throws(() => read(xml), unavailable(reason)));
}

test('no damage turns a Deny, or a Permit about someone else, into a Permit or another kind of error', () => {
  const piece = fc.oneof(
    fc.constantFrom('', '<', '>', '"', '&', '&#0;', '<!--', '-->', '<![CDATA[', ']]>', '<?p ', '?>', '\0', 'xmlns=""'),
    fc.constantFrom(DECISION, PATIENT, STATUS, '<Result>', '</Result>', '<a>', '</a>', 'Permit', BSN),
  );
  const edit = fc.record({ at: fc.nat(10_000), remove: fc.nat(2), piece });
  const refused = [DENY, changed(BSN, OTHER_BSN), changed('>Permit<', '>Indeterminate<')];
  const outcomes = new Set();
  fc.assert(
    fc.property(fc.constantFrom(...refused), fc.array(edit, { minLength: 1, maxLength: 3 }), (xml, edits) => {
      // Whole tags and texts are edited, since most edits of single characters only break the XML.
      const tokens = xml.split(/(?=<)|(?<=>)/);
      for (const { at, remove, piece } of edits) tokens.splice(at % tokens.length, remove, piece);
      const damaged = tokens.join('');
      let permit;
      try {
        permit = read(damaged);
      } catch (error) {
        unavailable(/^Mitz: /)(error);
        outcomes.add(error.notes.reason);
        return;
      }
      outcomes.add(permit);
      const live = damaged.replace(/<!--.*?-->|<\?.*?\?>/g, '');
      // Unless the edits made it a true Permit.
      if (permit) assert.doesNotMatch(live, new RegExp(`<Decision>(Deny|Indeterminate)|extension="${OTHER_BSN}"`));
    }),
    { seed: 20261220, numRuns: 5000 },
  );
  assert.ok(outcomes.has(false) && outcomes.size > 12, `the fuzz reached only: ${[...outcomes].join('; ')}`);
});

for (const [name, listener, reason, settings] of [
  ['a 500 with a permit in it', replying(500, PERMIT), /status 500/],
  ['a redirect', replying(307, '', { location: '/elsewhere' }), /status 307/],
  ['a web page', replying(200, PERMIT, { 'content-type': 'text/html' }), /not XML/],
  ['an answer past 1 MiB', replying(200, PERMIT + ' '.repeat(1024 * 1024)), /larger than/],
  ['a dropped connection', (request) => request.socket.destroy(), /hang up|ECONNRESET/],
  ['silence', () => {}, /no answer within/, { timeout_seconds: 0.05 }],
]) {
  test(`${name} is an outage`, async (t) => {
    await assert.rejects(client(await serve(t, listener), settings).ask(question), unavailable(reason));
  });
}

test('by default every request is a question of its own', async (t) => {
  const { mitz, questions } = await standIn(t);
  const answers = [...(await Promise.all([mitz.ask(question), mitz.ask(question)])), await mitz.ask(question)];
  assert.deepEqual(answers, Array(3).fill({ permit: true, cached: false }));
  assert.deepEqual(questions, [asked, asked, asked]);
});

test('with cache_seconds, only the very same question is answered from memory', async (t) => {
  const { mitz, questions } = await standIn(t, () => 'Permit', { cache_seconds: 600 });
  const answers = [...(await Promise.all([mitz.ask(question), mitz.ask(question)])), await mitz.ask(question)];
  assert.deepEqual(
    answers.map(({ cached }) => cached),
    [false, true, true],
  );
  assert.equal(questions.length, 1);
  const subjects = [
    { subject_id: '900000001' },
    { subject_role: ['01.010'] },
    { subject_organization_id: '00000021' },
    { subject_facility_type: 'Z3' },
    { delegation_registered_by: '900000009', delegation_role_code: '01.041' },
  ].map((change) => ({ subject: { ...subject, ...change } }));
  for (const change of [{ bsn: OTHER_BSN }, { category: 'GGC013' }, { purpose: 'COC' }, ...subjects]) {
    assert.equal((await mitz.ask({ ...question, ...change })).cached, false, JSON.stringify(change));
  }
});

test('the cache keeps no failure, and no answer past its time', async (t) => {
  const decisions = ['Indeterminate', 'Permit', 'Permit', 'Deny'];
  const long = await standIn(t, () => decisions.shift(), { cache_seconds: 600 });
  await assert.rejects(long.mitz.ask(question), unavailable(/Indeterminate/));
  assert.deepEqual(await long.mitz.ask(question), { permit: true, cached: false });
  const short = await standIn(t, () => decisions.shift(), { cache_seconds: 0.01 });
  await short.mitz.ask(question);
  await sleep(30);
  assert.deepEqual(await short.mitz.ask(question), { permit: false, cached: false });
});

test('a client that leaves ends its own question, but not one that others share', async (t) => {
  for (const cache_seconds of [0, 600]) {
    const client = new AbortController();
    const { mitz } = await standIn(t, () => 'Permit', { cache_seconds });
    const answers = Promise.allSettled([mitz.ask(question, { signal: client.signal }), mitz.ask(question)]);
    client.abort();
    assert.deepEqual(
      (await answers).map(({ status }) => status),
      [cache_seconds ? 'fulfilled' : 'rejected', 'fulfilled'],
    );
  }
});

test('mutual TLS needs trust both ways, and the probe tries it without a question', async (t) => {
  const [authority, stranger] = [new Authority(), new Authority('Another CA')];
  let questions = 0;
  const listener = createMitz(() => {
    questions++;
    return 'Permit';
  });
  const url = await serve(t, listener, { ...authority.server(), ca: authority.cert, requestCert: true });
  const admitted = client(url, { tls: { ca: authority.cert, ...authority.client() } });
  await admitted.probes()[0].run();
  for (const tls of [
    { ca: authority.cert },
    { ca: authority.cert, ...stranger.client() },
    { ca: stranger.cert, ...authority.client() },
  ]) {
    await assert.rejects(client(url, { tls }).ask(question), unavailable(/./));
    await assert.rejects(client(url, { tls }).probes()[0].run(), /mitz\.tls\.cert/);
  }
  assert.equal(questions, 0);
  assert.equal((await admitted.ask(question)).permit, true);
});

test('the probe says what to mend when a gateway turns us away', async (t) => {
  for (const [status, advice] of [
    [403, /admit mitz\.tls\.cert/],
    [302, /Correct mitz\.url/],
    [503, /out of service/],
  ]) {
    const [probe] = client(await serve(t, replying(status, ''))).probes();
    await assert.rejects(probe.run(), advice);
  }
});
