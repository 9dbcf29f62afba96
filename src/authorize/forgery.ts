// Grants, ownership and restrictions rest on stored resources. These checks keep a caller from writing any of that for
// themselves, under whatever policy. They come after the decision, so only a caller who may write learns from them.

import { Grants } from '../context/grants/grants.js';
import { Parties, UNRESOLVED } from '../context/grants/parties.js';
import { isOpen } from '../context/grants/tasks.js';
import type { Patient } from '../context/patients.js';
import { changedElements } from '../fhir/content.js';
import type { Element } from '../fhir/document/document.js';
import { valuesAt } from '../fhir/document/document.js';
import { BSN_SYSTEM, bsnsIn, hasUsualBsn, identifiersOf } from '../fhir/identifiers.js';
import { ownerOf } from '../fhir/ownership/owner-of.js';
import { belongsTo, UNNAMED } from '../fhir/ownership/patient.js';
import { isOwnedThroughReferrers } from '../fhir/ownership/rules.js';
import { type Reference, withVersion } from '../fhir/references.js';
import { checkFindable, checkSameWhenStored } from '../fhir/request/as-stored.js';
import type { ChangedLinks } from '../fhir/request/changed-links.js';
import { changedLinks } from '../fhir/request/changed-links.js';
import { readingBody } from '../fhir/request/parse.js';
import type { FhirRequest } from '../fhir/request/request.js';
import type { RequestScope } from '../holder/request-scope.js';
import type { Policy } from '../policy/policy.js';
import { Refusal } from '../refusal.js';
import { fetchedResource } from '../upstream/call.js';
import { requireSearch } from '../upstream/fhir-server.js';
import { unlessRefused } from '../upstream/lookup.js';
import { type ContextSources, consentsCount, needs } from './context.js';
import type { Target } from './find-patient.js';
import { checkParty } from './parties.js';
import { isAboutStatus } from './status-move.js';

interface Write extends ChangedLinks {
  readonly request: FhirRequest;
  readonly stored: Element | undefined;
  /** Absent for a patch and a delete. */
  readonly written: Element | undefined;
  readonly patient: Patient | undefined;
}

export async function checkForgery(
  scope: RequestScope,
  request: FhirRequest,
  policies: readonly Policy[],
  target: Target,
  sources: ContextSources,
): Promise<void> {
  const { types, addresses, version } = scope.server;
  const stored = fetchedResource(target.stored);
  const written = request.interaction === 'patch' ? undefined : request.document?.root;
  const isReadByPolicy = policies.some(
    ({ reads: { content } }) => content === 'all' || content.some((view) => view.startsWith('new')),
  );
  if (written) readingBody(() => checkSameWhenStored(written, version, { types, addresses }, isReadByPolicy));
  checkFindable(request, addresses);
  const write: Write = {
    request,
    stored,
    written,
    patient: target.patient,
    ...changedLinks(request, stored, addresses),
  };
  if (request.type === 'Patient') await checkPatientRecord(scope, write);
  if (request.type === 'Task') await checkTask(scope, write);
  await checkParty(scope, request, stored);
  await checkClaims(scope, write, sources);
  if (needs(scope.holder.policies, 'grants')) await checkWidening(scope, write, sources);
}

/** A patient's Consents are found through their records, with the `link`s and the BSNs of those. */
async function checkPatientRecord(
  { holder }: RequestScope,
  { request, stored, written, patient }: Write,
): Promise<void> {
  if (written && changedElements(stored, written, holder.addresses).includes('link'))
    throw refuse("Only the data holder changes a Patient's link.");
  const withEnds = (record: Element): string[] =>
    identifiersOf(record).flatMap(({ system, value, element }) =>
      system === BSN_SYSTEM ? [value, ...valuesAt(element, 'period.end')].join(' until ') : [],
    );
  const distinct = (bsns: readonly string[]): string => [...new Set(bsns)].sort().join();
  if (written && distinct(withEnds(written)) !== distinct(stored ? withEnds(stored) : bsnsIn(written)))
    throw refuse("Only the data holder changes a Patient's old BSNs, or says when one ends.");
  if (stored && written && bsnsIn(stored).some((bsn) => hasUsualBsn(stored, bsn) && !hasUsualBsn(written, bsn)))
    throw refuse(`Keep the BSN as nine digits under ${BSN_SYSTEM}, where every search finds it.`);
  if (request.interaction !== 'delete' || !patient) return;
  // For every patient alike, or the refusal would show who has a Consent.
  if (consentsCount(holder)) throw refuse('Where Consents count, only the data holder deletes a Patient.');
  requireSearch(holder.patientServer, 'patient-link');
  if (((await holder.patients.personOf(patient)).ids?.length ?? 0) > 1)
    throw refuse('Only the data holder deletes a merged Patient.');
}

/** A Task from the holder gives its owner access, now or once a policy that reads Tasks is switched on. */
async function checkTask({ holder, reader }: RequestScope, { stored, written }: Write): Promise<void> {
  const parties = new Parties(reader, holder.addresses);
  const mayBeGrant = async (task: Element | undefined): Promise<boolean> => {
    if (!task?.children('owner').length) return false;
    const uras = await parties.urasOf(task, 'requester');
    return uras.includes(holder.config.ura) || (uras.includes(UNRESOLVED) && needs(holder.policies, 'tasks'));
  };
  if (!(await mayBeGrant(stored)) && !(await mayBeGrant(written))) return;
  const changed = stored && written ? changedElements(stored, written, holder.addresses) : undefined;
  const mayMove = !changed?.includes('status') || (stored && isOpen(stored));
  if (mayMove && changed?.every(isAboutStatus)) return;
  throw refuse(
    'Of a Task that the data holder may have requested, only the status can change, by an update while it is open.',
  );
}

/**
 * A resource without a subject belongs to the patient whose resources refer to it. So a new reference could claim it,
 * and one that goes could leave it to another patient who also refers to it.
 */
async function checkClaims(
  { reader }: RequestScope,
  { added, removed, patient }: Write,
  { owners }: ContextSources,
): Promise<void> {
  const subjectless = (references: readonly Reference[]): Reference[] =>
    references
      .map((reference) => (reference.kind === 'entry' && owners.storedAs(reference.key)) || reference)
      .filter(({ type }) => isOwnedThroughReferrers(type));
  await reader.readAll(subjectless(added).flatMap(({ key, type }) => (type === 'Binary' ? [] : key)));
  for (const { key, type, version } of subjectless(added)) {
    const target = await (type === 'Location' ? reader.readLast(key).catch(unlessRefused) : reader.read(key));
    // What is absent now could be claimed once it is stored. A place is hardly ever a patient's.
    const isFree = target ? belongsTo(await owners.of(target), patient) : owners.isInBundle(key) || type === 'Location';
    // A Binary is overwritten when it held the wrong letter. A link to that version would make it this patient's again.
    const named = target && version ? await reader.read(withVersion({ key, version })) : target;
    const isVersionFree = named === target || (named && belongsTo(await owners.of(named, { mayBeOld: true }), patient));
    if (!isFree || !isVersionFree) throw claimRefusal(type);
  }
  for (const target of await reader.readAll(subjectless(removed).map(({ key }) => key))) {
    const { kind } = await owners.of(target);
    // The referrers of what names no patient may be out of reach.
    if (kind === 'several' || (kind === 'untold' && ownerOf(target, reader.server, []) === UNNAMED))
      throw refuse(`Only the data holder can settle whose ${target.resourceType} this resource refers to.`);
  }
}

/** A grant opens whatever its handover refers to, so a new reference anywhere in it would open more. */
async function checkWidening(
  { holder }: RequestScope,
  { request, stored, written, patient, added }: Write,
  { consents }: ContextSources,
): Promise<void> {
  if (!request.id || added.length === 0) return;
  requireSearch(needs(holder.policies, 'tasks') ? holder.fhirServer : holder.consentServer, 'consent-list');
  // What names no patient may be in the handover of any, whichever patient the token is for.
  const resource = stored ?? written;
  const namesPatient = resource && ownerOf(resource, holder, []).kind === 'patient';
  const grants = new Grants(holder, consents, needs(holder.policies, 'tasks'));
  if (await grants.isHandedOver(`${request.type}/${request.id}`, namesPatient ? patient : undefined))
    throw refuse('The resource is part of a handover, so it cannot be given new references.');
}

export function claimRefusal(type: string | undefined): Refusal {
  return refuse(`A new reference to a ${type} must name one that is already this patient's.`);
}

function refuse(detail: string): Refusal {
  return new Refusal('write_not_permitted', { detail });
}
