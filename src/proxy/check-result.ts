import { randomUUID } from 'node:crypto';
import { type Element, type FhirDocument, Unreadable, valueAt } from '../fhir/document.js';
import { WITHHELD_OUTCOME } from '../fhir/outcome.js';
import { belongsTo, NOBODY, type Owner, together, UNTOLD } from '../fhir/patient.js';
import type { FhirRequest } from '../fhir/request.js';
import { wantsCountOnly } from '../fhir/subset.js';
import { writeItem } from '../fhir/write.js';
import { Refusal } from '../refusal.js';
import { Owners } from './owners.js';
import { replaceLinks } from './paging.js';
import type { Permit, Visit } from './visit.js';

export interface Checked {
  readonly released: readonly Element[];
  readonly withheld: number;
}

/** Checks the Bundle of a search, a history or an operation, entry by entry, and edits it to what may leave. */
export async function checkResult(visit: Visit, permit: Permit, result: FhirDocument): Promise<Checked> {
  const { request, patient } = permit;
  const { root } = result;
  const owners = new Owners(visit, root);
  const entries = root.children('entry');
  const isDocument = valueAt(root, 'type') === 'document';
  const released: Element[] = [];
  const withheld: Element[] = [];
  let matches = 0;
  let seen = 0;
  for (const entry of entries) {
    const resources = entry.resources();
    const [resource] = entry.children('resource');
    const where = { fullUrl: valueAt(entry, 'fullUrl') };
    let owner = ownerWithoutResource(entry, resource, request);
    for (const inner of resources) owner = together(owner, await owners.of(inner, where));
    seen += resources.length;
    const mode = modeOf(entry, resource, request);
    if (belongsTo(owner, patient)) {
      released.push(...resources);
      if (mode === 'match') matches++;
    } else if ((mode === 'match' && isSearch(request)) || (isDocument && entry === entries[0])) {
      throw new Refusal('answer_withheld', {
        reason: `a match is not known to be this patient's (owner: ${owner.kind})`,
      });
    } else {
      withheld.push(entry);
    }
  }
  if (seen !== root.resources().length) throw new Unreadable('the Bundle holds a resource outside its entries');

  const hasOtherPages = await replaceLinks(visit, permit, result);
  for (const total of root.children('total')) {
    // A search counts its matches, and those are never withheld. Other totals may count what other pages withhold.
    const mayCountOthers = !isSearch(request) && visit.holder.types.get(request.type ?? '')?.kind !== 'shared';
    if (hasOtherPages && mayCountOthers) result.remove(total);
    else if (!hasOtherPages && withheld.length > 0) result.setValue(total, Math.min(Number(total.value) || 0, matches));
  }
  if (wantsCountOnly(request)) {
    for (const entry of entries) result.remove(entry);
    return { released: [], withheld: 0 };
  }
  const [first, ...others] = withheld;
  const notice = {
    fullUrl: first && `urn:uuid:${randomUUID()}`,
    resource: WITHHELD_OUTCOME,
    search: isDocument ? undefined : { mode: 'outcome' },
  };
  if (first) result.replace(first, writeItem('entry', notice, result.format));
  for (const entry of others) result.remove(entry);
  return { released, withheld: withheld.length };
}

function isSearch({ interaction, operation }: FhirRequest): boolean {
  return interaction === 'search-type' || operation === 'lastn';
}

/** An entry that tells no resource type is nobody's only as the deletion in a history. */
function ownerWithoutResource(entry: Element, resource: Element | undefined, { interaction }: FhirRequest): Owner {
  if (resource) return entry.children('resource').every(({ resourceType }) => resourceType) ? NOBODY : UNTOLD;
  return interaction.startsWith('history') ? NOBODY : UNTOLD;
}

/** A server may leave the mode out. A resource of the type that was searched then counts as a match. */
function modeOf(entry: Element, resource: Element | undefined, request: FhirRequest): string {
  const isAsked = !isSearch(request) || resource?.resourceType === request.type;
  return valueAt(entry, 'search.mode') ?? (isAsked ? 'match' : 'include');
}
