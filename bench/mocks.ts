// The FHIR server, Mitz and an issuer for the benchmark: as cheap as can be, in a process of their own.

import { text } from 'node:stream/consumers';
import { writeResource } from '../src/fhir/document/serialize.js';
import { DOCTOR } from '../src/sandbox/issuer.js';
import { writeAnswer } from '../src/sandbox/mitz.js';
import { patient } from '../test/support/records.js';
import { listen } from '../test/support/servers.js';
import { consents, ISSUER } from './workload.js';

const bodies = new Map();
let jwks = '';

function fhir(url, format) {
  const read = /^\/fhir\/Patient\/p(\d+)/.exec(url)?.[1];
  if (read) return JSON.stringify(patient(`p${read}`, `999${read.padStart(6, '0')}`));
  if (!url.includes('patient=')) return JSON.stringify({ resourceType: 'Bundle', type: 'searchset' });
  // The proxy's own look-up of Consents asks for 500, and the patient has ten.
  const key = `${format} ${(!url.includes('status=active') && /_count=(\d+)/.exec(url)?.[1]) || 10}`;
  if (!bodies.has(key))
    bodies.set(key, Buffer.from(writeResource(consents(Number(key.split(' ')[1]), server.url), format)));
  const id = /patient=Patient(?:%2F|\/)(\w+)/.exec(url)[1];
  return id === 'p0' ? bodies.get(key) : bodies.get(key).toString().replaceAll('Patient/p0', `Patient/${id}`);
}

function mitz(question) {
  const [bsn, holderUra, practitioner] = [...question.matchAll(/extension="(\w+)"/g)].map(([, value]) => value);
  const [holderType, category, role] = [...question.matchAll(/ code="([^"]+)"/g)].map(([, value]) => value);
  return writeAnswer(
    { bsn, holderUra, practitioner, holderType, category, role },
    'Permit',
    /urn:uuid:[\w-]+/.exec(question)[0],
  );
}

/** The token is `scope.number`, or `scope.number.thumbprint` when it is bound. */
function introspect(form) {
  const [scope, number, jkt] = form.slice('token='.length).split('.');
  const exp = Math.floor(Date.now() / 1000) + 900;
  return JSON.stringify({
    ...DOCTOR,
    active: true,
    iss: ISSUER,
    exp,
    scope,
    subject_id: `9${number}`,
    cnf: jkt && { jkt },
  });
}

const server = await listen(async (request, response) => {
  const send = (type, body) =>
    response.writeHead(200, { 'content-type': type, 'content-length': Buffer.byteLength(body) }).end(body);
  const format = request.headers.accept?.includes('xml') ? 'xml' : 'json';
  if (request.url === '/fhir/Observation') request.resume().on('end', () => response.writeHead(201).end());
  else if (request.url.startsWith('/fhir')) send(`application/fhir+${format}`, fhir(request.url, format));
  else if (request.url.startsWith('/mitz')) send('application/soap+xml', mitz(await text(request)));
  else if (request.url === '/introspect') send('application/json', introspect(await text(request)));
  else send('application/json', jwks);
});
server.server.keepAliveTimeout = 60_000;
process.on('message', (keys) => {
  jwks = JSON.stringify(keys);
});
process.on('disconnect', () => process.exit());
process.send(server.url);
