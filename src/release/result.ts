import { randomUUID } from 'node:crypto';
import type { Permit } from '../authorize/permit.js';
import { type Element, type FhirDocument, select, valueAt, valuesAt } from '../fhir/document/document.js';
import { writeItem } from '../fhir/document/serialize.js';
import { saysIncomplete, WITHHELD_OUTCOME } from '../fhir/outcome.js';
import { isSharedType } from '../fhir/ownership/rules.js';
import { keyOf, readReference, versionedKeyOf } from '../fhir/references.js';
import { isPatientParam, isSearchParam, paramValue } from '../fhir/request/params.js';
import { type Cursor, isSearch, type Param } from '../fhir/request/request.js';
import { wantsCountOnly } from '../fhir/request/subset.js';
import { linksOf, linkTarget } from '../fhir/search-result.js';
import type { RequestScope } from '../holder/request-scope.js';
import type { UpstreamResponse } from '../upstream/call.js';
import { dependentsOf } from './dependents.js';
import { type JudgedEntry, judgeEntries, modeOf } from './entries.js';
import { withRestOfRecord } from './everything.js';
import { mayBeHidden } from './goes-with.js';
import { replaceLinks } from './links.js';
import { isReleased, type ReleaseCheck } from './may-leave.js';
import { narrativesIn } from './redact.js';

export interface Filtered {
  readonly resources: readonly Element[];
  readonly withheld: number;
}

/** Edits the Bundle of a search, a history or an operation to what may leave. */
export async function filterResult(
  scope: RequestScope,
  permit: Permit,
  check: ReleaseCheck,
  response: UpstreamResponse,
): Promise<Filtered> {
  const { request } = permit;
  const result = response.document as FhirDocument;
  const isDocument = valueAt(result.root, 'type') === 'document';
  const entries = await judgeResult(scope, permit, check, result.root, request.page !== undefined);
  const isMatch = ({ mode }: JudgedEntry): boolean => mode === 'match';
  // Epic adds a remark when it finds nothing. That would be missing only where all that it found is restricted.
  const mayHide = check.restrictions || paramValue(request.params, '_id') !== undefined;
  if (mayHide && isSearch(request) && !entries.some((one) => isMatch(one) && isReleased(one.ruling))) {
    for (const one of entries)
      if (one.resource?.resourceType === 'OperationOutcome' && !saysIncomplete(one.resource)) one.ruling = 'restricted';
  }
  const released = entries.filter(({ ruling }) => isReleased(ruling));
  const restricted = entries.filter(({ ruling }) => ruling === 'restricted');
  const withheld = entries.filter(({ ruling }) => ruling === 'withheld' || ruling === 'foreign');
  // A search for a patient who is not known here is refused, so an empty result would show that there is one.
  if (request.type === 'Patient' && isSearch(request) && restricted.some(isMatch) && !released.some(isMatch))
    throw permit.refuse('the Patient is restricted');

  // A server that keeps its results would show by these which search the proxy has sent it.
  if (check.restrictions && permit.patient && isSearch(request)) {
    for (const id of result.root.children('id')) result.setValue(id, randomUUID());
    for (const time of select(result.root, 'meta.lastUpdated')) result.setValue(time, new Date().toISOString());
  }

  // It is also set for a patient without restrictions, or the length of a page link would tell the two apart.
  const isDoubtful = mayMatchRestricted(permit, check) || isCutSearch(permit, response);
  const isCounted =
    response.holdsNoRestricted ?? request.page?.holdsNoRestricted ?? (!!check.restrictions && !isDoubtful);
  // A link from the only page to itself would need to say whether that page has lost a match.
  const isOnlyPage = !!check.restrictions && !!permit.patient && !request.page && !hasPages(result.root);
  const cursorOf = (relation: string, link: Element): Cursor | undefined =>
    isOnlyPage
      ? undefined
      : (response.cursors?.[relation] ?? cursorFor(permit, linkTarget(link, scope.holder.addresses), isCounted));
  const hasOtherPages = (await replaceLinks(scope, request, result, cursorOf)) || isCutSearch(permit, response);
  const isShared = isSharedType(scope.holder.types, request.type);
  const mayCountMore =
    (!isSearch(request) && !isShared) || (!isCounted && isDoubtful) || [...restricted, ...withheld].some(isMatch);
  // A page past the end does not show that the server applied the filter.
  const isUnproven =
    entries.length === 0 && paramValue([...request.params, ...(request.page?.paging ?? [])], '_offset') !== undefined;
  for (const total of result.root.children('total')) {
    if ((hasOtherPages && mayCountMore) || isUnproven) result.remove(total);
    else if (!hasOtherPages && released.length < entries.length)
      result.setValue(total, Math.min(Number(total.value) || 0, released.filter(isMatch).length));
  }
  if (wantsCountOnly(request)) {
    for (const { entry } of entries) result.remove(entry);
    return { resources: [], withheld: 0 };
  }

  const resources = released.flatMap(({ entry }) => entry.resources());
  const addressOf = ({ entry }: JudgedEntry): string => readReference(valueAt(entry, 'fullUrl') ?? '').key;
  const isRestrictedItself = ({ resource }: JudgedEntry): boolean =>
    !resource || !check.dependents.has(versionedKeyOf(resource));
  const local = released.filter(
    ({ entry }) => readReference(valueAt(entry, 'fullUrl') ?? '', scope.holder.addresses).kind !== 'foreign',
  );
  // The versions of a resource share one address.
  const staying = new Set(local.map(addressOf));
  const fullUrls = restricted
    .filter(isRestrictedItself)
    .map(addressOf)
    .filter((address) => !staying.has(address));
  const hasLost =
    (await check.restrictions?.redact(
      result,
      resources,
      fullUrls,
      local.flatMap(({ entry }) => entry.resources()),
    )) || restricted.length > 0;
  const [composition] = isDocument ? entries : [];
  if (composition && hasLost && (!isReleased(composition.ruling) || narrativesIn(composition.entry).length > 0)) {
    throw permit.refuse("the document's narrative may repeat a restricted resource");
  }
  // A section's narrative tells what its entries say.
  if (composition && check.hasScopes && withheld.length > 0)
    for (const narrative of narrativesIn(composition.entry)) result.remove(narrative);
  for (const { entry } of [...restricted, ...withheld.slice(1)]) result.remove(entry);
  if (withheld[0]) {
    const notice = {
      fullUrl: `urn:uuid:${randomUUID()}`,
      resource: WITHHELD_OUTCOME,
      search: isDocument ? undefined : { mode: 'outcome' },
    };
    result.replace(withheld[0].entry, writeItem('entry', notice, result.format));
  }
  return { resources, withheld: withheld.length };
}

/** Rules on each entry, and then on what is only there because of one that stays. `isLaterPage`: other pages came before. */
export async function judgeResult(
  scope: RequestScope,
  permit: Permit,
  check: ReleaseCheck,
  bundle: Element,
  isLaterPage: boolean,
): Promise<JudgedEntry[]> {
  const entries = await judgeEntries(scope, permit.request, check, bundle);
  const isPart = isLaterPage || linksOf(bundle, 'next').length > 0;
  const all =
    check.restrictions || check.hasScopes ? await withRestOfRecord(scope, permit, check, entries, isPart) : entries;
  if (all.some(({ ruling }) => !isReleased(ruling))) withholdDependents(dependentsOf(all, permit.params), check);
  return entries;
}

/** Whether this search could match a restricted resource, which its `total` and the length of its pages would show. */
export function mayMatchRestricted({ request, patient }: Permit, { restrictions }: ReleaseCheck): boolean {
  return isSearch(request) && !!patient && !!restrictions && (restrictions.isInEffect || mayBeHidden(request.type));
}

/**
 * Whether the server counts more matches than it gave, and has no link to the rest. They may not be found in another way
 * either. So that is tried for every patient alike, or the lack of a total would show who has a restriction.
 */
export function isCutSearch(
  { request, patient, restrictions }: Permit,
  { status, document }: UpstreamResponse,
): boolean {
  if (!restrictions || !patient || !isSearch(request) || request.page || status !== 200 || !document) return false;
  const { root } = document;
  const matches = (): number => root.children('entry').filter((entry) => modeOf(entry, request) === 'match').length;
  return !hasPages(root) && Number(valueAt(root, 'total')) > matches();
}

function hasPages(result: Element): boolean {
  return valuesAt(result, 'link.relation').some((relation) => /^(?:prev|previous|next)$/.test(relation));
}

/**
 * Many a link repeats the search, with the ids to which it was limited. Its length would show a restriction, so only
 * what says where the page starts is kept, and the ids are found again.
 */
function cursorFor(
  { request, patient, restrictions, params: sent }: Permit,
  upstreamTarget: string,
  isCounted: boolean,
): Cursor {
  const [path, query] = upstreamTarget.split(/\?(.*)/s);
  const params = [...new URLSearchParams(query)].map(([name, value]) => ({ name, value }));
  const isRepeated = (param: Param): boolean =>
    param.name === '_id' ||
    isPatientParam(param) ||
    sent.some(({ name, value }) => name === param.name && value === param.value);
  const changed = new Set(params.flatMap((param) => (isSearchParam(param) && !isRepeated(param) ? param.name : [])));
  const paging = params.filter(({ name }) => name === '_offset' || name === '_count' || changed.has(name));
  const repeatsSearch =
    path?.replace(/\/_search$/, '') === `/${request.type}` &&
    params.some((param) => param.name === '_offset' || (isSearchParam(param) && isRepeated(param)));
  if (repeatsSearch && restrictions && patient && request.interaction === 'search-type') return { paging };
  return { upstreamTarget, holdsNoRestricted: isCounted || undefined };
}

function withholdDependents(
  causes: ReadonlyMap<JudgedEntry, JudgedEntry>,
  { restrictions, dependents }: ReleaseCheck,
): void {
  for (const [dependent, cause] of causes) {
    const by = cause.ruling === 'restricted' && cause.resource && restrictions?.restricted.get(keyOf(cause.resource));
    if (by && dependent.resource && dependent.ruling !== 'foreign')
      restrictions?.noteBroughtAlong(keyOf(dependent.resource), by);
    dependent.ruling = cause.ruling === 'restricted' ? 'restricted' : 'withheld';
    if (dependent.resource) dependents.set(versionedKeyOf(dependent.resource), dependent.ruling);
  }
}
