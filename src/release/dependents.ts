// Which entries of an answer are only there because of others.

import { valueAt } from '../fhir/document/document.js';
import { keyOf, linksIn, readReference, versionedKeyOf, withVersion } from '../fhir/references.js';
import { isInclude } from '../fhir/request/params.js';
import type { Param } from '../fhir/request/request.js';
import { isSubset } from '../fhir/request/subset.js';
import type { JudgedEntry } from './entries.js';
import { isReleased, SEVERITY } from './may-leave.js';

/**
 * What is in an answer only because of a withheld resource is withheld with it, in the same way. A Medication that
 * only a restricted prescription refers to would tell what the patient takes. Returns each such entry with its cause.
 */
export function dependentsOf(entries: readonly JudgedEntry[], params: readonly Param[]): Map<JudgedEntry, JudgedEntry> {
  const leadsTo = linksAmong(entries, params);
  const needed = new Set(entries.filter(({ isAskedFor }) => isAskedFor));
  for (const one of needed)
    if (isReleased(one.ruling) && mayBringMore(one, params))
      for (const next of leadsTo.get(one) ?? []) needed.add(next);
  const dependents = new Map<JudgedEntry, JudgedEntry>();
  const withheld = entries.filter(({ ruling }) => !isReleased(ruling));
  // The restricted ones go first, so that nothing of theirs gets a notice.
  for (const cause of withheld.sort((a, b) => SEVERITY.indexOf(b.ruling) - SEVERITY.indexOf(a.ruling))) {
    const queue = [cause];
    for (const next of queue) {
      for (const one of leadsTo.get(next) ?? []) {
        if (needed.has(one) || dependents.has(one) || one.ruling === 'restricted' || one === cause) continue;
        dependents.set(one, dependents.get(cause) ?? cause);
        queue.push(one);
      }
    }
  }
  // In a cut-down answer the references of the withheld resources may be missing.
  if (withheld[0] && isSubset(params)) {
    for (const one of entries)
      if (one.ruling === 'shared' && !needed.has(one) && !dependents.has(one)) dependents.set(one, withheld[0]);
  }
  return dependents;
}

/** An include explains no other entry by referring to it, unless the request follows references from there too. */
export function mayBringMore({ mode, resource }: JudgedEntry, params: readonly Param[]): boolean {
  const includes = params.filter(isInclude);
  const goesOn = ({ name, value }: Param): boolean =>
    name.includes(':') || (name === '_include' && (value === '*' || value.startsWith(`${resource?.resourceType}:`)));
  return mode !== 'include' || includes.length === 0 || includes.some(goesOn);
}

/** For each entry, those that it may have brought into the answer: by a reference, or under `_revinclude` the reverse. */
export function linksAmong(entries: readonly JudgedEntry[], params: readonly Param[]): Map<JudgedEntry, JudgedEntry[]> {
  const byKey = new Map<string, JudgedEntry>();
  for (const one of entries) {
    if (one.resource) byKey.set(versionedKeyOf(one.resource), one);
    if (one.isOld) continue;
    byKey.set(readReference(valueAt(one.entry, 'fullUrl') ?? '').key, one);
    if (one.resource) byKey.set(keyOf(one.resource), one);
  }
  const reversed = params.flatMap(({ name, value }) =>
    name.startsWith('_revinclude') ? value.replace(/:.*/, '') : [],
  );
  const isReversed = ({ resource }: JudgedEntry): boolean =>
    reversed.includes('*') || reversed.includes(resource?.resourceType ?? '');
  const includesFrom = ({ resource }: JudgedEntry): boolean =>
    params.some(
      ({ name, value }) =>
        name.startsWith('_include') && (value === '*' || value.startsWith(`${resource?.resourceType}:`)),
    );
  const leadsTo = new Map(entries.map((one): [JudgedEntry, JudgedEntry[]] => [one, []]));
  for (const one of entries) {
    for (const target of linksIn(one.entry).flatMap(
      (link) => byKey.get(withVersion(link)) ?? byKey.get(link.key) ?? [],
    )) {
      if (!isReversed(target) || includesFrom(one)) leadsTo.get(one)?.push(target);
      if (isReversed(one)) leadsTo.get(target)?.push(one);
    }
  }
  return leadsTo;
}
