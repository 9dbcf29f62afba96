// Grants, ownership and restrictions rest on stored resources. These checks keep a caller from writing any of that for
// themselves, under whatever policy. They come after the decision, so only a caller who may write learns from them.

import { Grants } from '../context/grants/grants.js';
import { PARTY_ELEMENTS, Parties, UNRESOLVED } from '../context/grants/parties.js';
import { isOpen } from '../context/grants/tasks.js';
import type { Patient } from '../context/patients.js';
import { isOwnedThroughReferrers } from '../context/stored-resources.js';
import { changedElements } from '../fhir/content.js';
import type { Element } from '../fhir/document/document.js';
import { ownerOf } from '../fhir/ownership/owner-of.js';
import { belongsTo, bsnsIn } from '../fhir/ownership/patient.js';
import { spellingsOf } from '../fhir/ownership/rules.js';
import { localKey } from '../fhir/references.js';
import { addedLinks } from '../fhir/request/added-links.js';
import type { FhirRequest } from '../fhir/request/request.js';
import type { RequestScope } from '../holder/request-scope.js';
import { fetchedResource } from '../holder/upstream.js';
import { Refusal } from '../refusal.js';
import { type ContextSources, needs } from './context.js';
import type { Target } from './find-patient.js';

const STATUS_ELEMENTS = ['status', 'statusReason', 'lastModified'];

interface Write {
  readonly request: FhirRequest;
  readonly stored: Element | undefined;
  /** Absent for a patch and a delete. */
  readonly written: Element | undefined;
  readonly patient: Patient | undefined;
  /** What the resource would newly refer to: see `addedLinks`. */
  readonly added: readonly string[];
}

export async function checkForgery(
  scope: RequestScope,
  request: FhirRequest,
  target: Target,
  sources: ContextSources,
): Promise<void> {
  const { addresses } = scope.holder;
  const stored = fetchedResource(target.stored);
  const body = request.document?.root;
  const isPatch = request.interaction === 'patch';
  const added = body ? addedLinks(request, body, stored, addresses) : [];
  const write: Write = { request, stored, written: isPatch ? undefined : body, patient: target.patient, added };
  if (request.type === 'Patient') await checkLinks(scope, write, sources);
  if (request.type === 'Task') await checkTask(scope, write, sources);
  if (needs(scope.holder.policies, 'tasks')) checkParty(scope, write);
  await checkClaims(scope, write, sources);
  if (needs(scope.holder.policies, 'grants')) await checkWidening(scope, write, sources);
}

/** The Consents on a patient's merged records are found through `link` and the BSN. */
async function checkLinks(
  { holder }: RequestScope,
  { request, stored, written, patient }: Write,
  { consents }: ContextSources,
): Promise<void> {
  if (written && changedElements(stored, written, holder.addresses).includes('link'))
    throw refuse("Only the data holder changes a Patient's link.");
  if (
    written &&
    bsnsIn(written, 'old ones too').sort().join() !==
      bsnsIn(stored ?? written, stored && 'old ones too')
        .sort()
        .join()
  ) {
    throw refuse("Only the data holder changes a Patient's old BSNs.");
  }
  if (request.interaction === 'delete' && patient && ((await consents.person(patient)).ids?.length ?? 0) > 1) {
    throw refuse('Only the data holder deletes a merged Patient.');
  }
}

/** A Task from the holder gives its owner access, now or once a policy that reads Tasks is switched on. */
async function checkTask(
  { holder }: RequestScope,
  { stored, written }: Write,
  { owners }: ContextSources,
): Promise<void> {
  const parties = new Parties(owners.resources, holder.addresses);
  const mayBeGrant = async (task: Element | undefined): Promise<boolean> => {
    if (!task || spellingsOf('owner').every((name) => task.children(name).length === 0)) return false;
    const uras = await parties.possibleRequesters(task);
    return uras.includes(holder.config.ura) || (uras.includes(UNRESOLVED) && needs(holder.policies, 'tasks'));
  };
  if (!(await mayBeGrant(stored)) && !(await mayBeGrant(written))) return;
  const changed = stored && written ? changedElements(stored, written, holder.addresses) : undefined;
  const mayMove = !changed?.includes('status') || (stored && isOpen(stored));
  if (mayMove && changed?.every((name) => STATUS_ELEMENTS.includes(name))) return;
  throw refuse(
    'Of a Task that the data holder may have requested, only the status can change, by an update while it is open.',
  );
}

/** A Task may name its parties through these resources. A new one gets an id that no Task has yet. */
function checkParty({ holder }: RequestScope, { request, stored, written }: Write): void {
  const { type = '', interaction } = request;
  const outward = PARTY_ELEMENTS.get(type);
  if (!outward || interaction === 'create') return;
  const changed = written && changedElements(stored, written, holder.addresses);
  const fixed = ['identifier', 'contained', ...spellingsOf(outward)];
  if (changed?.every((name) => !fixed.includes(name))) return;
  throw refuse(
    `Referrals find their organisations through ${type}.identifier and .${outward}. Send an update that keeps those.`,
  );
}

/** A resource without a subject belongs to the patient whose resources refer to it. So a new reference could claim it. */
async function checkClaims(
  { holder }: RequestScope,
  { added, patient }: Write,
  { owners }: ContextSources,
): Promise<void> {
  const keys = added
    .flatMap((url) => localKey(url, holder.addresses) ?? owners.storedKeyOf(url) ?? [])
    .filter((key) => isOwnedThroughReferrers(key.split('/')[0]));
  await owners.resources.readAll(keys);
  for (const key of keys) {
    const target = await owners.resources.read(key);
    // What is absent now could be claimed once it is stored. A place is hardly ever a patient's.
    const isFree = target
      ? belongsTo(await owners.of(target), patient)
      : owners.isInBundle(key) || key.startsWith('Location/');
    if (!isFree)
      throw refuse(`A new reference to a ${key.split('/')[0]} must name one that is already this patient's.`);
  }
}

/** A grant opens whatever its handover refers to, so a new reference anywhere in it would open more. */
async function checkWidening(
  { holder }: RequestScope,
  { request, stored, written, patient, added }: Write,
  { consents }: ContextSources,
): Promise<void> {
  if (!request.id || added.length === 0) return;
  // What names no patient may be in the handover of any, whichever patient the token is for.
  const resource = stored ?? written;
  const namesPatient = resource && ownerOf(resource, holder, []).kind === 'patient';
  const grants = new Grants(holder, consents, needs(holder.policies, 'tasks'));
  if (await grants.isHandedOver(`${request.type}/${request.id}`, namesPatient ? patient : undefined))
    throw refuse('The resource is part of a handover, so it cannot be given new references.');
}

function refuse(detail: string): Refusal {
  return new Refusal('write_not_permitted', { detail });
}
