import { HOLDER_URA } from './pep.js';
import { URA } from './records.js';

export const CALLER_URA = '00000020';
export const organization = (value) => ({ identifier: { system: URA, value } });
export const actor = (reference, code = 'IRCP') => ({ role: { coding: [{ code }] }, reference });
export const forCaller = { actor: [actor(organization(CALLER_URA))] };
export const ref = (reference, display?) => ({ reference, ...(display && { display }) });
export const data = (meaning, ...keys) => ({ data: keys.map((key) => ({ meaning, reference: { reference: key } })) });
export const labels = (...codes) => ({ securityLabel: codes.map((code) => ({ code })) });
export const labelled = (...codes) => ({
  meta: {
    security: codes.map((code) => ({ system: 'http://terminology.hl7.org/CodeSystem/v3-Confidentiality', code })),
  },
});
export const permit = (more = {}, ...provision) => ({
  type: 'permit',
  ...more,
  ...(provision.length > 0 && { provision }),
});
export const deny = (more = {}, ...provision) => ({ ...permit(more, ...provision), type: 'deny' });

/** An R4 Consent of the patient with this id. */
export const consent = (id, patient, provision, scope = 'patient-privacy', more = {}) => ({
  resourceType: 'Consent',
  id,
  status: 'active',
  scope: { coding: [{ code: scope }] },
  patient: ref(`Patient/${patient}`),
  provision,
  ...more,
});

/** A permit of the holder's for the caller: on these resources, or on the record. */
export const grant = (id, patient, scope, keys, ...exceptions) => {
  const access = {
    ...forCaller,
    action: [{ coding: [{ code: 'access' }] }],
    ...(keys.length > 0 && data('instance', ...keys)),
  };
  return consent(id, patient, permit(access, ...exceptions), scope, { organization: [organization(HOLDER_URA)] });
};

/** STU3's form of a Consent with at most one nested level: the root on the Consent itself, and the rest in `except`. */
export function asStu3({ scope, provision: { type, provision, ...root }, ...rest }) {
  const policyRule = `http://hl7.org/fhir/ConsentPolicy/${type === 'permit' ? 'opt-in' : 'opt-out'}`;
  return { ...rest, category: [scope], policyRule, ...root, except: provision };
}
