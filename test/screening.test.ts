// A shipped policy's reasons may refuse a request before the patient is known. This shows that no patient, Consent or
// content could have turned such a refusal into an allow.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { loadPolicies } from '../src/config/policies.js';
import { holderSchema } from '../src/config/schema.js';
import { judgeOf } from '../src/policy/decide.js';
import { screen } from '../src/policy/screen.js';
import { allShipped } from './support/pep.js';
import { A, B, BSN } from './support/records.js';

const config = holderSchema.parse({
  ura: '00000666',
  facility_type: 'Z3',
  public_url: 'https://fhir.example',
  fhir: { url: 'https://hapi.example' },
  issuers: [{ issuer: 'https://auth.example', jwks_url: 'https://auth.example/jwks' }],
  mitz: { url: 'https://mitz.example' },
  policies: allShipped(),
});
const [policies] = await loadPolicies([{ file: 'holder.yaml', config }]);

/** Every way to pick one of each member's values. */
const combinations = (choices) =>
  Object.entries(choices).reduce(
    (all, [key, values]) => all.flatMap((one) => values.map((value) => ({ ...one, [key]: value }))),
    [{}],
  );

const params = [{ name: 'identifier', value: `${BSN}|${A.bsn}` }];
const REQUESTS = [
  { interaction: 'read', id: '1' },
  { interaction: 'read', id: '1', method: 'HEAD' },
  { interaction: 'update', id: '1', method: 'PUT' },
  { interaction: 'create', method: 'POST' },
  { interaction: 'search-type', query: params, params },
  { interaction: 'history-type' },
  { interaction: 'operation', id: '1', operation: 'document' },
  { interaction: 'operation', id: '1', operation: 'summary' },
].flatMap((form) =>
  ['Patient', 'Condition', 'MedicationRequest', 'Composition', 'DocumentReference', 'Task', 'Device', 'Location'].map(
    (type) => ({ method: 'GET', path: '/', query: [], params: [], headers: {}, type, ...form }),
  ),
);

const SUBJECTS = [
  { subject_id: '900000001', subject_organization_id: '00000020', patient_enrollment_identifier: `${BSN}|${A.bsn}` },
  { subject_organization_id: '00000020' },
  {},
];
const NOTIFICATION = {
  status: ['requested'],
  'code.coding': ['|pull-notification'],
  'requester.identifier': ['|00000020'],
  'owner.identifier': [`|${config.ura}`],
};
/** A notification, its cancellation or a receiver's update, a letter or a product, and nothing. */
const CONTENTS = [
  { new_codes: NOTIFICATION, new_lengths: {}, changed: [] },
  { stored_codes: NOTIFICATION, new_codes: { status: ['cancelled'] }, new_lengths: {}, changed: ['status'] },
  { stored_codes: { status: ['current'] } },
  {},
];

/** What may turn out to be true, of the parts that the policy reads. */
function outcomesFor({ needs, reads, consentScopes }) {
  const answers = (answer) => Object.fromEntries(consentScopes.map((scope) => [scope, answer]));
  return combinations({
    patient: reads.patient ? [A, B, { id: A.id }, undefined] : [A],
    grants: [['eoverdracht', 'notified-pull', 'referral'], []],
    localConsent: needs.includes('local_consent') ? [answers('permit'), answers('deny'), {}] : [undefined],
    content: needs.includes('content') ? CONTENTS : [undefined],
  });
}

for (const policy of policies) {
  test(`${policy.name} refuses early only what it would refuse for every patient`, () => {
    const finals = combinations({ request: REQUESTS, subject: SUBJECTS }).filter(
      ({ request, subject }) => screen([policy], request, { holder: config, purpose: 'TREAT', subject }, []).isFinal,
    );
    assert.ok(finals.length > 0);
    for (const { request, subject } of finals) {
      for (const outcome of outcomesFor(policy)) {
        const judge = judgeOf(request, { holder: config, purpose: 'TREAT', subject, ...outcome });
        const allows = judge(policy, true).allow || judge(policy, false).allow;
        assert.equal(allows, false, JSON.stringify({ request, subject, ...outcome }));
      }
    }
  });
}

test('no shipped policy reads a large body, a whole resource, or every scope of local consent', () => {
  const isWhole = (views) => views === 'all' || views.includes('stored') || views.includes('new');
  const greedy = policies.filter(
    ({ reads, consentScopes }) => reads.body || isWhole(reads.content) || consentScopes === 'all',
  );
  assert.deepEqual(
    greedy.map(({ name }) => name),
    [],
  );
});
