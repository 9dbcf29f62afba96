import { Parties } from '../context/grants/parties.js';
import { type Patient, PatientConflict, withBsn } from '../context/patients.js';
import { mayGovernAccess } from '../fhir/consent/provisions.js';
import type { Element } from '../fhir/document/document.js';
import { isBsn } from '../fhir/identifiers.js';
import { NOBODY, type Owner, type PatientKey, together } from '../fhir/ownership/patient.js';
import { isSharedType } from '../fhir/ownership/rules.js';
import { isId } from '../fhir/references.js';
import { referencesWrittenBy } from '../fhir/request/changed-links.js';
import { answerFormat } from '../fhir/request/media.js';
import { paramValue } from '../fhir/request/params.js';
import { readingBody } from '../fhir/request/parse.js';
import { changesInstance, type FhirRequest, isRead } from '../fhir/request/request.js';
import { readParams, withoutSubsetting } from '../fhir/request/subset.js';
import { isWrite } from '../fhir/request/write-rules.js';
import { Owners } from '../holder/owners.js';
import type { RequestScope } from '../holder/request-scope.js';
import type { Policy } from '../policy/policy.js';
import { fetchedResource, fetchResource, type UpstreamResponse } from '../upstream/call.js';
import { unlessRefused } from '../upstream/lookup.js';
import { mayRestrict, needs } from './context.js';

/** Whom a request turns out to be about. */
export interface Target {
  readonly patient: Patient | undefined;
  readonly stored?: UpstreamResponse | undefined;
  readonly storedOwner?: Owner | undefined;
  /** The stored resource tells no owner, so only a grant can release it. */
  readonly needsGrant?: boolean;
}

/** The id of the stored resource that must be fetched to judge the request, if any. */
export function storedIdOf({ holder }: RequestScope, request: FhirRequest, named: Owner): string | undefined {
  const { type = '', interaction, id, params } = request;
  if (changesInstance(request)) return id;
  const kind = holder.types.get(type)?.kind;
  if (!kind || interaction === 'notification' || kind === 'patient') return undefined;
  // A Location may turn out to be a patient's home.
  if (kind === 'shared') return type === 'Location' ? id : undefined;
  if (interaction !== 'search-type') return id;
  const searched = named === NOBODY ? paramValue(params, '_id') : undefined;
  return searched && isId(searched) ? searched : undefined;
}

/** The owner of the resource that a create or an update would store. */
function newOwner(request: FhirRequest, owners: Owners): Owner | Promise<Owner> {
  const { interaction, document } = request;
  if (!document || (interaction !== 'create' && interaction !== 'update')) return NOBODY;
  return owners.of(document.root, { anonymous: interaction === 'create', isWritten: true });
}

/**
 * Finds the one patient from what the request and token name, the new version and the stored one.
 * Throws PatientConflict when there is no such one patient.
 */
export async function findPatient(
  scope: RequestScope,
  request: FhirRequest,
  named: Owner,
  policies: readonly Policy[],
  owners: Owners,
): Promise<Target> {
  const { type = '', interaction } = request;
  await learnBases(scope, request);
  const written = await readingBody(() => newOwner(request, owners));
  const isRestrictable = mayRestrict(scope.holder, policies);
  const stored = await fetchStored(scope, request, named, isRestrictable || needs(policies, 'content'));
  const current = fetchedResource(stored);
  // In a transaction `owners` knows what would be stored, which says nothing about what is.
  const storedOwners = new Owners(scope);
  // A write needs all referrers, and not only this patient's.
  const where = {
    mayBeOld: interaction === 'vread',
    patient: named.kind === 'patient' && !isWrite(request) ? named : undefined,
  };
  const storedOwner = current ? await storedOwners.of(current, where) : NOBODY;
  const creates = interaction === 'create' || (interaction === 'update' && stored?.status === 404);
  if (current && changesInstance(request)) checkChange(scope, request, current, storedOwner, written);

  const own = together(written, storedOwner);
  const tellsNoOwner = own.kind === 'unnamed' || own.kind === 'untold';
  const owner = tellsNoOwner ? named : together(named, own);
  if (owner.kind === 'several') throw new PatientConflict('the request and the resource are not of one patient');
  // A restricted resource is refused, so where one could be, an absent one is too.
  // So is a deleted one that may have been a patient's: restored, it would lend its new owner to all that goes with it.
  const mayBeOwned =
    stored?.status === 410 &&
    interaction === 'update' &&
    (!isSharedType(scope.holder.types, type) || type === 'Location');
  const hidesAbsence =
    owner !== NOBODY || tellsNoOwner || mayBeOwned || (isRestrictable && !isSharedType(scope.holder.types, type));
  if (stored && !current && !creates && (hidesAbsence || interaction === 'search-type')) {
    throw new PatientConflict(`the resource is absent or deleted (${stored.status})`);
  }
  const isUnnamedWrite = own.kind === 'unnamed' && (creates || interaction === 'update');
  if (tellsNoOwner && !isUnnamedWrite && !isRead(request)) throw new PatientConflict('the owner cannot be told');
  // Under a token for one patient only a notification may be created without naming them.
  const isCallers =
    isUnnamedWrite && (creates ? named === NOBODY || type === 'Task' : await isCallersTask(scope, current));
  if (creates && tellsNoOwner && !isCallers) throw new PatientConflict('the new resource does not name its patient');

  // The body's BSN would pass for that of the token's patient.
  if (creates && type === 'Patient' && scope.caller.properties.patient_fhir_id)
    throw new PatientConflict('the token is for a Patient that exists');
  const find = creates && type === 'Patient' ? newPatient : knownPatient;
  const patient = owner.kind === 'patient' ? await find(scope, owner) : undefined;
  return { patient, stored, storedOwner, needsGrant: tellsNoOwner && !isCallers };
}

/** A written address that is another server's to us may be one that this server has yet to give for itself. */
async function learnBases({ server, reader }: RequestScope, request: FhirRequest): Promise<void> {
  const { addresses, types } = server;
  if (addresses.hasSeenOwn) return;
  const written = referencesWrittenBy(request, addresses);
  const foreign = written.filter((one) => one.kind === 'foreign' && types.has(one.type ?? ''));
  // A result shows the base in its own link, or else in an entry. A Binary cannot be searched for.
  for (const type of new Set(foreign.map((one) => one.type ?? ''))) {
    const _id = [...new Set(foreign.flatMap((one) => (one.type === type && one.id) || []))].join(',');
    const search = { type: type === 'Binary' ? 'DocumentReference' : type, params: { _id } };
    if (!addresses.hasSeenOwn) await reader.search(search).catch(unlessRefused);
  }
}

/** A read is fetched as it will be answered. `isWhole` keeps `_elements` from cutting away what a rule tests. */
function fetchStored(
  scope: RequestScope,
  request: FhirRequest,
  named: Owner,
  isWhole: boolean,
): Promise<UpstreamResponse> | undefined {
  const id = storedIdOf(scope, request, named);
  if (id === undefined) return undefined;
  const params = readParams(request, isWhole ? withoutSubsetting(request.params) : request.params, scope.holder.types);
  const read = isRead(request)
    ? { path: request.path, params, format: answerFormat(request) }
    : { headers: { 'cache-control': 'no-cache' } };
  return fetchResource(scope, request.type ?? '', id, read);
}

/** A notification often names no patient. It is then its sender's, who may have to cancel it. */
export async function isCallersTask(
  { holder, caller, reader }: RequestScope,
  stored: Element | undefined,
): Promise<boolean> {
  if (stored?.resourceType !== 'Task') return false;
  return new Parties(reader, holder.addresses).is(stored, 'requester', caller.properties.subject_organization_id);
}

function knownPatient({ holder }: RequestScope, key: PatientKey): Promise<Patient> {
  return holder.patients.find(key);
}

function checkChange(
  { server }: RequestScope,
  { interaction }: FhirRequest,
  current: Element,
  before: Owner,
  after: Owner,
): void {
  if (mayGovernAccess(current, server.version)) throw new PatientConflict('the stored Consent governs access');
  if (before === NOBODY && after.kind === 'patient')
    throw new PatientConflict('the update gives a patient what was about no one');
  if (interaction !== 'update' || before.kind !== 'patient') return;
  if (after.kind !== 'patient') throw new PatientConflict('the update takes the resource from its patient');
  if (current.resourceType === 'Patient' && after.bsn !== before.bsn)
    throw new PatientConflict('the update changes the BSN');
}

/** A second record with a BSN would lock that patient out of every search by BSN, or take the Consents that name it. */
async function newPatient({ holder, reader }: RequestScope, { id, bsn }: Omit<Patient, 'known'>): Promise<Patient> {
  if (bsn && (!isBsn(bsn) || (await withBsn(bsn, reader.at(holder.patientServer))).length > 0))
    throw new PatientConflict('the BSN is not nine digits, or a Patient has or had it');
  return { id, bsn, known: false };
}
