import type { Patient } from '../context/patients.js';
import type { Owner } from '../fhir/ownership/patient.js';
import { narrowingParam, replacedByIds } from '../fhir/request/named-patient.js';
import type { FhirRequest, Param } from '../fhir/request/request.js';
import type { RequestScope } from '../holder/request-scope.js';
import type { UpstreamResponse } from '../holder/upstream.js';
import type { Facts } from '../policy/input.js';
import { type Admission, selectsPatientData } from './admit.js';
import type { ContextSources } from './context.js';
import type { Target } from './find-patient.js';

/** Leave to forward one request, with all that its answer is judged by. Only `authorize` makes one. */
export interface Permit {
  readonly request: FhirRequest;
  readonly patient: Patient | undefined;
  /** The parameters to send: those of the request, limited to the patient. */
  readonly params: readonly Param[];
  /** The resource that the request names by id, as it was fetched and judged, and whose it is. */
  readonly stored?: UpstreamResponse | undefined;
  readonly storedOwner?: Owner | undefined;
  /** Whether a grant in force names this `Type/id`. */
  isGranted(key: string): Promise<boolean>;
}

export function makePermit(
  scope: RequestScope,
  request: FhirRequest,
  admission: Admission,
  target: Target,
  context: Facts,
  sources: ContextSources,
): Permit {
  const { patient, stored, storedOwner } = target;
  const rule = scope.holder.types.get(request.type ?? '');
  const replaced = replacedByIds(request, admission.byBsn, patient?.isFoundByBsn ?? false);
  const kept = admission.params.filter((param) => !replaced.includes(param));
  const needsNarrowing = (!admission.isInRequest || replaced.length > 0) && selectsPatientData(scope, request);
  const narrowing = needsNarrowing && rule && patient?.id && narrowingParam(rule, patient.ids ?? [patient.id]);
  const params = narrowing ? [...kept, narrowing] : kept;
  const isGranted = async (key: string): Promise<boolean> =>
    (await sources.grants(patient, key)).some((scope) => context.grants?.includes(scope));
  return { request, patient, params, stored, storedOwner, isGranted: context.grants?.length ? isGranted : never };
}

/** The CapabilityStatement is public, so it takes no decision and hardly a parameter. */
export function permitForMetadata(request: FhirRequest): Permit {
  const params = request.params.filter(({ name }) => /^(?:mode|_summary|_pretty)$/.test(name));
  return { request, patient: undefined, params, isGranted: never };
}

async function never(): Promise<boolean> {
  return false;
}
