import { type Patient, PatientConflict } from '../context/patients.js';
import { isAccessRule } from '../fhir/consent.js';
import type { Element } from '../fhir/document/document.js';
import { NOBODY, type Owner, together, UNNAMED } from '../fhir/ownership/patient.js';
import { answerFormat } from '../fhir/request/media.js';
import { paramValue } from '../fhir/request/params.js';
import { readingBody } from '../fhir/request/parse.js';
import { changesInstance, type FhirRequest, isRead } from '../fhir/request/request.js';
import { isId } from '../fhir/request/routes.js';
import { readParams } from '../fhir/request/subset.js';
import { Owners } from '../holder/owners.js';
import type { RequestScope } from '../holder/request-scope.js';
import { fetchResource, type UpstreamResponse } from '../holder/upstream.js';

/** Whom a request turns out to be about. */
export interface Target {
  readonly patient: Patient | undefined;
  readonly stored?: UpstreamResponse | undefined;
  readonly storedOwner?: Owner | undefined;
  /** The stored resource tells no owner, so only a grant that names it can release it. */
  readonly needsGrant?: boolean;
}

/** The id of the stored resource that must be fetched to judge the request, if any. */
export function storedIdOf({ holder }: RequestScope, request: FhirRequest, named: Owner): string | undefined {
  const { type = '', interaction, id, params } = request;
  if (changesInstance(request)) return id;
  const kind = holder.types.get(type)?.kind;
  if (!kind || interaction === 'notification' || kind === 'shared' || kind === 'patient') return undefined;
  if (interaction !== 'search-type') return id;
  const searched = named === NOBODY ? paramValue(params, '_id') : undefined;
  return searched && isId(searched) ? searched : undefined;
}

/** The owner of the resource that a create or an update would store. */
function newOwner(request: FhirRequest, owners: Owners): Owner | Promise<Owner> {
  const { interaction, document, type } = request;
  if (!document || (interaction !== 'create' && interaction !== 'update')) return NOBODY;
  const owner = owners.of(document.root, { anonymous: interaction === 'create' });
  const isNewPatientWithoutBsn = type === 'Patient' && !(owner instanceof Promise) && owner.kind === 'untold';
  return isNewPatientWithoutBsn && interaction === 'create' ? UNNAMED : owner;
}

/**
 * Finds the one patient from what the request and token name, the new version and the stored one.
 * Throws PatientConflict when there is no such one patient.
 */
export async function findPatient(
  scope: RequestScope,
  request: FhirRequest,
  named: Owner,
  owners: Owners,
): Promise<Target> {
  const { type = '', interaction } = request;
  const written = await readingBody(() => newOwner(request, owners));
  const id = storedIdOf(scope, request, named);
  const read = isRead(request)
    ? { path: request.path, params: readParams(request, scope.holder.types), format: answerFormat(request) }
    : { headers: { 'cache-control': 'no-cache' } };
  const stored = id === undefined ? undefined : await fetchResource(scope, type, id, read);
  const current = stored?.status === 200 ? stored.document?.root : undefined;
  const storedOwner = current ? await new Owners(scope).of(current) : NOBODY;
  const creates = interaction === 'create' || (interaction === 'update' && stored?.status === 404);
  const owner = [written, storedOwner].reduce(together, named);

  if (current && changesInstance(request)) checkChange(request, current, storedOwner, written);
  if (stored && !current && !creates && (owner !== NOBODY || interaction === 'search-type')) {
    throw new PatientConflict(`the resource is absent or deleted (${stored.status})`);
  }
  if (owner.kind === 'patient') {
    const patient =
      creates && type === 'Patient' ? await newPatient(scope, owner) : await scope.holder.patients.find(owner);
    return { patient, stored, storedOwner };
  }
  if (owner.kind === 'nobody' || (owner.kind === 'unnamed' && creates))
    return { patient: undefined, stored, storedOwner };
  const isGrantable =
    owner.kind !== 'several' && (isRead(request) || (owner.kind === 'unnamed' && interaction === 'update'));
  if (isGrantable) return { patient: undefined, stored, storedOwner, needsGrant: true };
  throw new PatientConflict(
    owner.kind === 'several' ? 'the request and the resource are not of one patient' : 'the owner cannot be told',
  );
}

function checkChange({ interaction }: FhirRequest, current: Element, before: Owner, after: Owner): void {
  if (isAccessRule(current)) throw new PatientConflict('the stored Consent governs access');
  if (interaction !== 'update' || before.kind !== 'patient') return;
  if (after.kind !== 'patient') throw new PatientConflict('the update takes the resource from its patient');
  if (current.resourceType === 'Patient' && after.bsn !== before.bsn)
    throw new PatientConflict('the update changes the BSN');
}

/** A second record with a BSN would lock that patient out of every search by BSN. */
async function newPatient({ holder }: RequestScope, { id, bsn }: Omit<Patient, 'known'>): Promise<Patient> {
  if (bsn && (await holder.patients.find({ bsn })).known) throw new PatientConflict('a Patient with this BSN exists');
  return { id, bsn, known: false };
}
