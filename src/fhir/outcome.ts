import { REFUSALS, type Refusal } from '../refusal.js';
import type { Members } from './document/serialize.js';

const CODE_SYSTEM = 'urn:fhir-pep:code';

export function refusalOutcome({ code, message }: Refusal, requestId: string): Members {
  const details = { coding: [{ system: CODE_SYSTEM, code }], text: message };
  return {
    resourceType: 'OperationOutcome',
    id: requestId,
    issue: [{ severity: 'error', code: REFUSALS[code][1], details, diagnostics: `Request id ${requestId}` }],
  };
}

export const WITHHELD_OUTCOME: Members = {
  resourceType: 'OperationOutcome',
  issue: [
    {
      severity: 'warning',
      code: 'suppressed',
      details: {
        coding: [{ system: CODE_SYSTEM, code: 'resources_withheld' }],
        text: "Something was withheld from this answer, because it is not known to be this patient's.",
      },
    },
  ],
};
