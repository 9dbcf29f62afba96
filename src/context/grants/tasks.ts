// A Task as a grant, after the ministry's draft for referrals: its requester gives its owner what it refers to.

import type { Addresses } from '../../fhir/addresses.js';
import { isInForce } from '../../fhir/consent/period.js';
import { type Element, select, valueAt, valuesAt } from '../../fhir/document/document.js';
import { urasIn } from '../../fhir/ownership/patient.js';
import { localKey } from '../../fhir/references.js';
import type { StoredResources } from '../stored-resources.js';

export const TASK_SCOPE = 'referral';
export const OPEN_STATUSES: readonly string[] = [
  'requested',
  'received',
  'accepted',
  'ready',
  'in-progress',
  'on-hold',
];

/** The elements that lead from a party to the organisation that it is part of. */
export const PARTY_ELEMENTS: Readonly<Record<string, string>> = {
  HealthcareService: 'providedBy',
  PractitionerRole: 'organization',
  Organization: 'partOf',
};
const MAX_STEPS = 4;

/** Stands among the URAs for a party that is not stored, or not yet. */
export const UNRESOLVED = '?';

export function isOpenTask(task: Element, now: number): boolean {
  const isOpen =
    OPEN_STATUSES.includes(valueAt(task, 'status') ?? '') && task.children('modifierExtension').length === 0;
  return isOpen && isInForce(select(task, 'restriction.period'), now) === true;
}

/** The URAs of a Task's requester or owner, whether it names them outright or through other resources. */
export async function urasOfParty(
  task: Element,
  party: 'requester' | 'owner',
  resources: StoredResources,
  addresses: Addresses,
): Promise<string[]> {
  const resolve = async (reference: Element, steps: number): Promise<string[]> => {
    const uras = urasIn(reference);
    for (const url of uras.length > 0 ? [] : valuesAt(reference, 'reference')) {
      const key = localKey(url, addresses);
      if (key ? !Object.hasOwn(PARTY_ELEMENTS, key.split('/')[0] ?? '') : /^https?:/.test(url)) continue;
      const target = key
        ? await resources.read(key)
        : task.children('contained').find((one) => `#${valueAt(one, 'id')}` === url);
      const own = target?.resourceType === 'Organization' ? urasIn(target) : [];
      uras.push(...(target && steps < MAX_STEPS ? own : [UNRESOLVED]));
      if (!target || own.length > 0 || steps >= MAX_STEPS) continue;
      for (const outer of target.children(PARTY_ELEMENTS[target.resourceType ?? ''] ?? ''))
        uras.push(...(await resolve(outer, steps + 1)));
    }
    return uras;
  };
  // STU3 has the requester as an agent, on behalf of an organisation.
  const references = [`${party}.onBehalfOf`, `${party}.agent`, party]
    .map((path) => select(task, path))
    .find((found) => found.length > 0);
  const uras: string[] = [];
  for (const reference of references ?? []) uras.push(...(await resolve(reference, 0)));
  return uras;
}
