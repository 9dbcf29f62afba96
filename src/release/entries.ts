import { type Element, Unreadable, valueAt } from '../fhir/document/document.js';
import { isSharedType } from '../fhir/ownership/rules.js';
import { isLocal, keyOf, linksIn, readReference, versionedKeyOf } from '../fhir/references.js';
import { isIdentifiedBy } from '../fhir/request/condition.js';
import { isInclude, paramValue } from '../fhir/request/params.js';
import { type FhirRequest, isSearch, type Param } from '../fhir/request/request.js';
import { isSubset } from '../fhir/request/subset.js';
import { linksOf } from '../fhir/search-result.js';
import { Owners } from '../holder/owners.js';
import type { RequestScope } from '../holder/request-scope.js';
import { Refusal } from '../refusal.js';
import { unlessRefused } from '../upstream/lookup.js';
import { type ReleaseCheck, type Ruling, stricter } from './may-leave.js';

/** An entry of a result, with the ruling on its resources. */
export interface JudgedEntry {
  readonly entry: Element;
  readonly resource: Element | undefined;
  readonly mode: string;
  /** Whether the request asks for it, and not merely for something that refers to it. */
  readonly isAskedFor: boolean;
  /** It has a newer version, or is deleted. Only a reference with its version then leads to it. */
  readonly isOld?: boolean;
  ruling: Ruling;
}

/** Rules on each entry of a search, a history or an operation. Refuses the whole when the server ignored the patient. */
export async function judgeEntries(
  scope: RequestScope,
  request: FhirRequest,
  check: ReleaseCheck,
  bundle: Element,
): Promise<JudgedEntry[]> {
  const owners = new Owners(scope, bundle);
  const isDocument = valueAt(bundle, 'type') === 'document';
  const all = bundle.resources();
  await findOldVersions(scope, request, check, bundle);
  await check.restrictions?.expect(all);
  await owners.prefetch(all, check.patientIds);
  const namesPatient = (resource: Element): boolean =>
    linksIn(resource, scope.holder.addresses).some(
      (link) => isLocal(link) && link.type === 'Patient' && check.patientIds.includes(link.id ?? ''),
    );
  const judged: JudgedEntry[] = [];
  let seen = 0;
  for (const entry of bundle.children('entry')) {
    const [resource, ...more] = entry.children('resource');
    // An entry without a resource is the deletion in a history.
    const isTyped = resource ? more.length === 0 && resource.resourceType : request.interaction.startsWith('history');
    const fullUrl = valueAt(entry, 'fullUrl');
    let ruling: Ruling = isTyped ? 'shared' : 'foreign';
    for (const inner of entry.resources()) {
      ruling = stricter(
        ruling,
        await check.mayLeave(inner, { owners, fullUrl, mayBeOld: check.old.size > 0 && check.old.has(keyOf(inner)) }),
      );
      seen++;
    }
    const mode = modeOf(entry, request);
    const isMatch = isDocument ? judged.length === 0 : mode === 'match';
    const isPatients = !isSharedType(scope.holder.types, request.type);
    const isFaulty = isDocument
      ? ruling === 'foreign' || ruling === 'withheld'
      : ruling === 'foreign' && isSearch(request) && isPatients;
    // Beside `_id` some servers ignore the patient. A failure would show that another patient has a resource with that id.
    const isStray = (one: Element): boolean =>
      isFaulty || (isMatch && isPatients && check.patientIds.length > 0 && ruling !== 'leaves' && !namesPatient(one));
    if (!isDocument && resource && isAskedById(resource, request.params) && isStray(resource)) ruling = 'restricted';
    else if (isMatch && isFaulty) throw new Refusal('answer_withheld', { reason: "a match is not this patient's" });
    // Also of another patient's resource, a notice would show that it exists.
    if (ruling === 'foreign' && resource?.resourceType && (await check.restrictions?.withholds(resource)))
      ruling = 'restricted';
    // An operation on one patient's record holds another's resource only because something refers to it.
    const isOthers = ruling === 'foreign' || (ruling === 'withheld' && !!resource && !namesPatient(resource));
    const isBroughtAlong = ruling === 'shared' || (!!request.operation && isOthers) || isBeyondPart(resource, request);
    const isAskedFor =
      mode === 'outcome' || (isMatch && (isSearch(request) || isDocument || !isBroughtAlong || !isPatients));
    const isOld = !!resource && check.old.has(keyOf(resource)) && (await isReplaced(scope, resource));
    judged.push({ entry, resource, mode, isAskedFor, isOld, ruling });
  }
  if (seen !== all.length) throw new Unreadable('the Bundle holds a resource outside its entries');
  return judged;
}

/** `$everything` for some types, since a time or of one Encounter also gives what that part of the record refers to. */
function isBeyondPart(resource: Element | undefined, { operation, type, id, params }: FhirRequest): boolean {
  if (operation !== 'everything' || !resource || resource.resourceType === 'Patient') return false;
  const types = params.flatMap(({ name, value }) =>
    name === '_type' ? value.split(',').map((one) => one.trim()) : [],
  );
  const keys = (): string[] => [keyOf(resource), ...linksIn(resource).map(({ key }) => key)];
  return (
    (types.length > 0 && !types.includes(resource.resourceType ?? '')) ||
    Date.parse(valueAt(resource, 'meta.lastUpdated') ?? '') < Date.parse(paramValue(params, '_since') ?? '') ||
    (type === 'Encounter' && !keys().includes(`${type}/${id}`))
  );
}

/** `findOldVersions` has fetched the current version already. */
function isReplaced({ reader }: RequestScope, version: Element): Promise<boolean> {
  return reader.read(keyOf(version)).then(
    (current) => !current || versionedKeyOf(current) !== versionedKeyOf(version),
    (error: unknown) => unlessRefused(error) ?? false,
  );
}

function isAskedById(resource: Element, params: readonly Param[]): boolean {
  return (
    resource.resourceType !== 'Patient' &&
    params.some((param) => param.name === '_id' && isIdentifiedBy(resource, param))
  );
}

/** A server may leave the mode out. A resource of the type that was searched then counts as a match. */
export function modeOf(entry: Element, request: FhirRequest): string {
  const isSearched = entry.children('resource')[0]?.resourceType === request.type;
  return valueAt(entry, 'search.mode') ?? (!isSearch(request) || isSearched ? 'match' : 'include');
}

/**
 * Notes the entries that may be old versions: all of a history, and those that a reference names with a version, also
 * on another page. Their current versions are fetched in batches. The others are current, which spares a look-up of them.
 */
async function findOldVersions(
  { holder, reader }: RequestScope,
  request: FhirRequest,
  check: ReleaseCheck,
  bundle: Element,
): Promise<void> {
  const { restrictions, old } = check;
  const entries = bundle.children('entry');
  const isIncluding = !isSearch(request) || request.params.some(isInclude);
  if (!isIncluding && !restrictions?.isInEffect) return;
  const links = isIncluding ? bundle.resources().flatMap((resource) => linksIn(resource)) : [];
  const pinned = new Set(links.flatMap(({ key, version }) => (version ? key : [])));
  // In a cut-down answer the reference with the version may be missing.
  const isCutDown = !restrictions && isSubset(request.params);
  const isHistory = request.interaction.startsWith('history');
  // A search has its includes on the page of their match. An operation need not.
  const isPart =
    !isSearch(request) &&
    (!!request.page || linksOf(bundle, 'next').length > 0 || request.params.some(({ name }) => name === '_offset'));
  for (const entry of entries) {
    const [resource] = entry.children('resource');
    const address = readReference(valueAt(entry, 'fullUrl') ?? '', holder.addresses);
    if (!resource || address.kind === 'foreign' || resource.resourceType === 'OperationOutcome') continue;
    const isMatch = isSearch(request) && valueAt(entry, 'search.mode') === 'match';
    const isIncluded = modeOf(entry, request) === 'include';
    const mayBePinned =
      pinned.has(keyOf(resource)) || old.has(keyOf(resource)) || (isPart && !!valueAt(resource, 'meta.versionId'));
    const mayBeOld = isHistory || (!isMatch && mayBePinned) || (isIncluded && isCutDown);
    if (mayBeOld && check.dependsOnCurrent(resource)) old.add(keyOf(resource));
    if (!mayBeOld && isSearch(request) && restrictions?.isInEffect) reader.add(resource);
  }
  await reader.readAllOf(check.patientIds, [...old]);
}
