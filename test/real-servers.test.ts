// What FHIR servers in the field store and answer, from their issue trackers and example files.

import assert from 'node:assert/strict';
import { after, beforeEach, test } from 'node:test';
import { assertRefused, entriesOf, LOOSEST, startPep } from './support/pep.js';
import { A, observation, patient } from './support/records.js';

const pep = await startPep({ holder: { policies: [LOOSEST] } });
after(pep.stop);
beforeEach(pep.reset);

test('ids of up to 255 characters are read, searched and written', async () => {
  const [owner, id] = ['p'.repeat(255), 'e'.repeat(66)];
  const long = observation(id, owner, { subject: { reference: `Patient/${owner}/_history/${'v'.repeat(70)}` } });
  pep.fhir.put(patient(owner, '999990032'));
  assert.equal((await pep.send('PUT', `/Observation/${id}`, { body: long })).status, 201);
  assert.equal((await pep.get(`/Observation/${id}`)).status, 200);
  pep.fhir.put(observation(id, owner));
  assert.deepEqual(entriesOf((await pep.get(`/Observation?patient=${owner}`)).body), [`Observation/${id}`]);
  assertRefused(await pep.get(`/Observation/${'e'.repeat(256)}`), 400, 'malformed_request');
});

test('a reference with a leading slash is read as the relative one, also where it names the owner', async () => {
  const slashed = (id, owner) =>
    observation(id, owner, { subject: { reference: `/Patient/${owner}` }, focus: [{ reference: '/Composition/c1' }] });
  pep.fhir.put(slashed('slash-a', A.id));
  pep.fhir.put(slashed('slash-b', 'B'));
  const { body } = await pep.get('/Observation/slash-a');
  assert.equal((await pep.send('PUT', '/Observation/slash-a', { body })).status, 200);
  pep.reset();
  assertRefused(await pep.get('/Observation/slash-b'), 403, 'not_allowed');
  assertRefused(await pep.send('PUT', '/Observation/slash-a', { body: slashed('slash-a', 'B') }), 403, 'not_allowed');
  assert.deepEqual(pep.fhir.writes(), []);
});
