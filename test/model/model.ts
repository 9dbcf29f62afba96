// What may leave. It sees the whole store, and knows nothing of routes, formats, look-ups or caches.

import { HOLDER_URA } from '../support/pep.js';
import { isAboutNoPatient, ownersOf, recordsOf, referrersOf } from './people.js';
import { deciding, isInForce, labelsOf, urasOf } from './provisions.js';
import { at, bsnsOf, closure, type Json, keyOf, linksOf, targetsOf } from './resource.js';
import type { Store } from './store.js';

/** A token. The policy `loosest` asks only for consent in Mitz, `allow_all` for nothing, and the others for a grant. */
export type Caller = {
  scope: string;
  ura: string;
  role: string;
  purpose: string;
  patientBsn?: string;
  /** SMART's scopes for resources, as the letters for each type. Without them, the token has no such limit. */
  rights?: Record<string, 'rs' | 'cruds'>;
};
export type World = { store: Store; mitzDenies: string[] };

export const RESTRICTIONS = { consents: true, labels: ['V'], emergency_roles: ['01.015'] };
const OPEN_TASK = ['requested', 'received', 'accepted', 'ready', 'in-progress', 'on-hold'];

export const needsGrant = ({ scope }: Caller) => scope !== 'loosest' && scope !== 'allow_all';
export const hasRight = ({ rights }: Caller, type: string, letter: string) =>
  !rights || !!rights[type]?.includes(letter);
const denies = (provisions: Json[]) => provisions.some(({ type }) => type === 'deny');
const holdsDeny = (provision: Json) => provision.type === 'deny' || at(provision, 'provision').some(holdsDeny);

/** What this caller may get under a decision about this person, while the store stays as it is. */
export function decide({ store, mitzDenies }: World, caller: Caller, person: string) {
  const isOwn = (resource: Json) => ownersOf(store, resource).every((owner) => owner === person);
  const consents = (scope: string) =>
    store
      .all('Consent')
      .filter((one) => at(one, 'status').includes('active') && at(one, 'scope.coding.code').includes(scope))
      .filter(isOwn);
  const privacy = at(consents('patient-privacy'), 'provision');
  const wishesOn = (resource?: Json) => privacy.flatMap((root) => deciding(store, root, caller, resource));

  const bsns = recordsOf(store, store.last(person)).flatMap(bsnsOf);
  const isEmergency = caller.purpose === 'ETREAT' && RESTRICTIONS.emergency_roles.includes(caller.role);
  const isAllowed =
    !denies(wishesOn()) &&
    (!caller.patientBsn || bsns.includes(caller.patientBsn)) &&
    (caller.scope !== 'loosest' || !bsns.some((bsn) => mitzDenies.includes(bsn)));

  /** The caller may learn that other things were left out, but must not be able to tell a restricted one from none. */
  function isRestricted(resource: Json): boolean {
    if (!resource) return false;
    const key = keyOf(resource);
    const last = store.versions.includes(resource) ? store.last(key) : resource;
    const goesWith = [
      ...(last === resource ? [] : [last]),
      ...at(resource, 'contained'),
      ...targetsOf(resource, /^(target|securityContext)$/).map((target) => store.last(target)),
      ...(resource.resourceType === 'Binary'
        ? referrersOf(store, resource, /^(content\.attachment|presentedForm)$/)
        : []),
    ];
    if (goesWith.some(isRestricted)) return true;
    // A Specimen without a subject is the patient's only through its results.
    const results = resource.subject ? [] : referrersOf(store, resource, /^specimen$/);
    if (results.length > 0 && results.every(isRestricted)) return true;
    if (resource.resourceType === 'Consent' && at(resource, 'provision').some(holdsDeny)) return true;
    if (isEmergency) return false;

    // A deny also covers what has been refiled under another patient. A permit lifts only the person's own labels.
    const wishes = isAboutNoPatient(resource.resourceType) ? [] : wishesOn(resource);
    const lifted = isOwn(resource) ? at(wishes, 'securityLabel.code') : [];
    return (
      denies(wishes) || labelsOf(resource).some((code) => RESTRICTIONS.labels.includes(code) && !lifted.includes(code))
    );
  }

  /** The versions that the caller's grants open: "What a grant opens" in docs/reference/grants.md. */
  function granted(): Set<Json> {
    const grants = caller.scope === 'eoverdracht_sender' ? consents('eoverdracht') : [];
    const permits = at(grants, 'provision').filter(
      ({ type, actor, period }) =>
        type === 'permit' && isInForce(period) && urasOf(store, at(actor, 'reference')).includes(caller.ura),
    );
    const referrals = (caller.scope.includes('referral') ? store.all('Task') : []).filter(
      (task) =>
        at(task, 'status').some((status) => OPEN_TASK.includes(status)) &&
        isInForce(task.restriction?.period) &&
        urasOf(store, at(task, 'requester')).includes(HOLDER_URA) &&
        urasOf(store, at(task, 'owner')).includes(caller.ura),
    );
    const isDenied = (resource: Json) =>
      at(permits, 'provision').some((exception) => denies(deciding(store, exception, caller, resource)));
    const mayPass = (resource: Json) => resource && isOwn(resource) && !isDenied(resource);
    const follow = (resource: Json, path?: RegExp) =>
      linksOf(resource, path)
        .flatMap((link) => [store.resolve(link), store.resolve({ key: link.key })])
        .filter(mayPass);

    const named = [...permits.flatMap((permit) => follow(permit, /^data\./)), ...referrals.filter(mayPass)];
    const handovers = named.flatMap((one) => {
      if (one.resourceType === 'Task') return follow(one, /^(focus|input)/);
      return one.resourceType === 'Composition' ? [one] : [];
    });
    // A version of a deleted resource leads no further.
    const next = (one: Json) => (store.deleted.has(keyOf(one)) ? [] : follow(one));
    return new Set([...named, ...closure(handovers, next)]);
  }
  const grant = needsGrant(caller) ? granted() : undefined;

  const isInScopes = ({ resourceType }: Json) => isAboutNoPatient(resourceType) || hasRight(caller, resourceType, 'r');
  const isWithinReach = (version: Json) =>
    [version, ...at(version, 'contained')].every(isInScopes) &&
    (grant?.has(version) ?? true) &&
    (isAllowed || isAboutNoPatient(version.resourceType)) &&
    isOwn(version) &&
    isOwn(store.last(keyOf(version)));
  return { isAllowed, isRestricted, mayLeave: (version: Json) => isWithinReach(version) && !isRestricted(version) };
}
