import { randomUUID } from 'node:crypto';
import type { Permit } from '../authorize/permit.js';
import { type Element, type FhirDocument, Unreadable, valueAt } from '../fhir/document/document.js';
import { writeItem } from '../fhir/document/serialize.js';
import { WITHHELD_OUTCOME } from '../fhir/outcome.js';
import { lastTwoSegments, referencesIn } from '../fhir/references.js';
import { paramValue } from '../fhir/request/params.js';
import { type FhirRequest, isSearch } from '../fhir/request/request.js';
import { wantsCountOnly } from '../fhir/request/subset.js';
import { Owners } from '../holder/owners.js';
import type { RequestScope } from '../holder/request-scope.js';
import { Refusal } from '../refusal.js';
import { replaceLinks } from './links.js';
import type { ReleaseCheck, Ruling } from './may-leave.js';

export interface Filtered {
  readonly resources: readonly Element[];
  readonly withheld: number;
}

/** Checks the Bundle of a search, a history or an operation, entry by entry, and edits it to what may leave. */
export async function filterResult(
  scope: RequestScope,
  permit: Permit,
  check: ReleaseCheck,
  result: FhirDocument,
): Promise<Filtered> {
  const { request } = permit;
  const { root } = result;
  const owners = new Owners(scope, root);
  const entries = root.children('entry');
  const isDocument = valueAt(root, 'type') === 'document';
  const kept: Element[] = [];
  const shared = new Set<Element>();
  const others: Element[] = [];
  let seen = 0;
  for (const entry of entries) {
    const resources = entry.resources();
    const [resource] = entry.children('resource');
    const position = { owners, fullUrl: valueAt(entry, 'fullUrl') };
    const rulings: Ruling[] = isTyped(entry, resource, request) ? [] : ['withheld'];
    for (const inner of resources) rulings.push(await check.mayLeave(inner, position));
    seen += resources.length;
    const mode = modeOf(entry, resource, request);
    if (!rulings.includes('withheld') && !rulings.includes('foreign')) {
      kept.push(entry);
      if (!rulings.includes('leaves') && mode !== 'outcome' && !(mode === 'match' && isSearch(request)))
        shared.add(entry);
    } else if ((mode === 'match' && isSearch(request)) || (isDocument && entry === entries[0])) {
      throw new Refusal('answer_withheld', {
        reason: "a match is not known to be this patient's",
      });
    } else {
      others.push(entry);
    }
  }
  if (seen !== root.resources().length) throw new Unreadable('the Bundle holds a resource outside its entries');

  const isCutDown = request.params.some(({ name }) => name === '_elements' || name === '_summary');
  const orphans = others.length > 0 ? onlyForOthers(kept, shared, others, isCutDown) : new Set<Element>();
  const released = kept.filter((entry) => !orphans.has(entry));
  const withheld = [...others, ...orphans];

  const hasOtherPages = await replaceLinks(scope, request, result);
  for (const total of root.children('total')) {
    const matches = (): number =>
      released.filter((entry) => modeOf(entry, entry.children('resource')[0], request) === 'match').length;
    // A search counts its matches, and those are never withheld. Other totals may count what other pages withhold.
    const mayCountOthers = !isSearch(request) && scope.holder.types.get(request.type ?? '')?.kind !== 'shared';
    // A page past the end does not show that the server applied the filter.
    const isUnproven = entries.length === 0 && paramValue(request.params, '_offset') !== undefined;
    if ((hasOtherPages && mayCountOthers) || isUnproven) result.remove(total);
    else if (!hasOtherPages && withheld.length > 0)
      result.setValue(total, Math.min(Number(total.value) || 0, matches()));
  }
  if (wantsCountOnly(request)) {
    for (const entry of entries) result.remove(entry);
    return { resources: [], withheld: 0 };
  }
  const [first, ...rest] = withheld;
  const notice = {
    fullUrl: first && `urn:uuid:${randomUUID()}`,
    resource: WITHHELD_OUTCOME,
    search: isDocument ? undefined : { mode: 'outcome' },
  };
  if (first) result.replace(first, writeItem('entry', notice, result.format));
  for (const entry of rest) result.remove(entry);
  return { resources: resourcesOf(released), withheld: withheld.length };
}

function resourcesOf(entries: readonly Element[]): Element[] {
  const resources: Element[] = [];
  for (const entry of entries) for (const resource of entry.resources()) resources.push(resource);
  return resources;
}

/**
 * A Medication is nobody's, but one that is here only for B's prescription tells what B takes. In a cut-down answer
 * B's references may be missing, so there each one that the patient's own resources do not lead to counts.
 */
function onlyForOthers(kept: Element[], shared: Set<Element>, others: Element[], isCutDown: boolean): Set<Element> {
  const byKey = new Map<string, Element>();
  for (const entry of shared) {
    const [resource] = entry.children('resource');
    byKey.set(lastTwoSegments(valueAt(entry, 'fullUrl') ?? ''), entry);
    if (resource) byKey.set(`${resource.resourceType}/${valueAt(resource, 'id')}`, entry);
  }
  const reachedFrom = (start: Element[]): Set<Element> => {
    const reached = new Set(start);
    for (const entry of reached) for (const key of referencesIn(entry)) reached.add(byKey.get(key) ?? entry);
    return reached;
  };
  const needed = reachedFrom(kept.filter((entry) => !shared.has(entry)));
  const telling = isCutDown ? shared : reachedFrom(others);
  return new Set([...shared].filter((entry) => telling.has(entry) && !needed.has(entry)));
}

/** An entry that tells no resource type is nobody's only as the deletion in a history. */
function isTyped(entry: Element, resource: Element | undefined, { interaction }: FhirRequest): boolean {
  if (resource) return entry.children('resource').every(({ resourceType }) => resourceType);
  return interaction.startsWith('history');
}

/** A server may leave the mode out. A resource of the type that was searched then counts as a match. */
function modeOf(entry: Element, resource: Element | undefined, request: FhirRequest): string {
  const isAsked = !isSearch(request) || resource?.resourceType === request.type;
  return valueAt(entry, 'search.mode') ?? (isAsked ? 'match' : 'include');
}
