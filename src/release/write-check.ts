import { claimRefusal } from '../authorize/forgery.js';
import type { Permit } from '../authorize/permit.js';
import type { Addresses } from '../fhir/addresses.js';
import { mayNameWhole } from '../fhir/consent/relations.js';
import { changedElements } from '../fhir/content.js';
import { type Element, valuesAt } from '../fhir/document/document.js';
import { isOwnedThroughReferrers } from '../fhir/ownership/rules.js';
import { keyOf, linksIn, readReference } from '../fhir/references.js';
import { changedLinks, mayPatch, valuesIn } from '../fhir/request/changed-links.js';
import type { FhirRequest } from '../fhir/request/request.js';
import { fetchedResource } from '../upstream/call.js';
import { unlessRefused } from '../upstream/lookup.js';
import type { Reader } from '../upstream/reader.js';
import type { DeniedBy } from './any-caller.js';
import { isProvider } from './goes-with.js';
import type { ReleaseCheck } from './may-leave.js';
import type { RestrictionCheck } from './restrictions.js';

/** Refuses a write that would change a restricted resource, make one, lift one, or erase a reference that the caller never saw. */
export async function checkRestrictedWrite(
  permit: Permit,
  { restrictions }: ReleaseCheck,
  reader: Reader,
): Promise<void> {
  const { request, stored, refuse } = permit;
  if (!restrictions) return;
  const current = fetchedResource(stored);
  const written = request.interaction === 'patch' ? undefined : request.document?.root;
  const isRestored = stored?.status === 410 && restrictions.isInEffect;
  const last = isRestored ? await reader.readLast(`${request.type}/${request.id}`).catch(unlessRefused) : undefined;
  for (const version of [current ?? last, written]) {
    if (version && (await restrictions.withholds(version))) throw refuse('the resource is restricted');
  }
  if (current) await checkNotLifting(permit, restrictions, current, reader.server.addresses);
  if (current && (await restrictions.targetsIn([current])).size > 0) {
    throw refuse('the resource refers to a restricted one, and a change would erase that reference');
  }
  // A Specimen or a home is restricted while all its referrers are, so one more referrer would release it.
  // It is refused as an absent one is.
  for (const key of new Set(request.document && restrictions.isInEffect ? subjectlessIn(request.document.root) : [])) {
    if ((await restrictions.withholdsStored(key)) || restrictions.isLifted(key))
      throw claimRefusal(readReference(key).type);
  }
}

/** A caller who may see a resource must not change it so that others may see it, or that they themselves see more. */
async function checkNotLifting(
  { request, refuse }: Permit,
  restrictions: RestrictionCheck,
  current: Element,
  addresses: Addresses,
): Promise<void> {
  if (restrictions.isLifted(keyOf(current))) throw refuse('only an emergency opens the resource');
  if (await restrictions.forAnyone.goesWithReferrers(current)) throw refuse('it goes with a restricted resource');
  const { added, removed } = changedLinks(request, current, addresses);
  const mayWiden = added.some(({ key, path }) => !isProvider(key) && (path === undefined || mayNameWhole(path)));
  if (/^(?:Encounter|CarePlan)$/.test(request.type ?? '') && mayWiden && restrictions.forAnyone.followsLinks)
    throw refuse('a new link could bring more under a permit');
  const { interaction, document } = request;
  const changed = document && interaction !== 'patch' ? changedElements(current, document.root, addresses) : undefined;
  const isTouched = (name: string): boolean => changed?.includes(name) ?? mayPatch(request, name);
  // JSON has the extensions of a primitive in a twin, `_name`.
  const touched = current.children().filter(({ name }) => isTouched(name) || isTouched(name.replace(/^_/, '')));
  const touchesTie = (ways: ReadonlySet<DeniedBy>): boolean => touched.some((one) => ties(one, ways, addresses));
  if (touchesTie(new Set(['links', 'labels'])) && touchesTie(await restrictions.forAnyone.deniedBy(current)))
    throw refuse('a change of a link, an identifier or a label could take a resource out of a deny');
  // A report or a letter is searched for by its patient's id, and a deleted resource can be judged only by its history.
  const losesPatient = removed.some(({ type }) => type === 'Patient') || respellsPatient(request, current, addresses);
  if (!losesPatient && interaction !== 'delete') return;
  if (
    (await restrictions.forAnyone.deniedBy(current)).size > 0 ||
    (await restrictions.forAnyone.guardsContent(current))
  )
    throw refuse('what goes with a restricted resource would no longer be found');
}

/** Whether such denies find a resource, or what goes with it, by this top-level element. That may then not change at all. */
function ties(element: Element, ways: ReadonlySet<DeniedBy>, addresses: Addresses): boolean {
  const { name } = element;
  const links = linksIn(element, addresses).filter(({ key }) => !isProvider(key));
  if (ways.size > 0 && links.some(({ type }) => isOwnedThroughReferrers(type))) return true;
  // A copy or a reference may show only by an identifier that it is the resource that a deny names.
  if (/identifier$/i.test(name)) return ways.has('links') || ways.has('name');
  if (name === 'contained') return ways.has('links') || ways.has('labels');
  if (name === 'meta') return ways.has('labels');
  return ways.has('links') && (links.length > 0 || mayNameWhole(`.${name}`));
}

/** Not every server finds `/Patient/1` or an absolute URL as `Patient/1`. The public URL is stored as that. */
function respellsPatient({ document }: FhirRequest, current: Element, addresses: Addresses): boolean {
  const unusualIn = (resource: Element): string[] =>
    linksIn(resource, addresses)
      .filter(({ type }) => type === 'Patient')
      .flatMap(({ element, key, path }) =>
        valuesAt(element, 'reference').flatMap((url) =>
          [key, `${addresses.publicUrl}/${key}`].includes(url) ? [] : `${path} ${url}`,
        ),
      );
  const stored = unusualIn(current);
  return !!document && unusualIn(document.root).some((url) => !stored.includes(url));
}

/** In a patch any text may become a reference, so each one counts. */
function subjectlessIn(element: Element): string[] {
  const references = valuesIn(element).map((value) => readReference(value));
  return references.flatMap(({ key, type }) => (isOwnedThroughReferrers(type) ? key : []));
}
