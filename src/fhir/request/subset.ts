import type { Types } from '../ownership/rules.js';
import { isInclude, paramValue } from './params.js';
import type { FhirRequest, Param } from './request.js';

/** Whether the client asks for the number of matches only. */
export function wantsCountOnly({ params }: FhirRequest): boolean {
  return paramValue(params, '_summary') === 'count' || paramValue(params, '_count') === '0';
}

/**
 * `_elements` and `_summary` can cut away the element that tells whose a resource is. This asks for a subset that
 * keeps it. FHIR lets a server return more than was asked for.
 */
export function keepingOwners(request: FhirRequest, params: readonly Param[], types: Types): Param[] {
  const rest = params.filter(({ name }) => name !== '_summary' && name !== '_elements');
  if (wantsCountOnly(request)) {
    // A bare number cannot show that the server applied the filter. A page of matches can, and is then dropped.
    const filters = rest.filter((param) => !/^_(?:count|total|offset)$/.test(param.name) && !isInclude(param));
    return [...filters, { name: '_total', value: 'accurate' }];
  }
  if (rest.length === params.length) return rest;
  const summary = paramValue(params, '_summary');
  const own = types.get(request.type ?? '');
  const isOneType = own && own.kind !== 'container' && !request.operation && !params.some(isInclude);
  const rules = isOneType ? [own] : [...types.values()];
  const asked = params.flatMap(({ name, value }) => (name === '_elements' ? value.split(',') : []));
  if (summary === 'text') asked.push('text');
  // A cut-down Device does not show that it has no patient.
  if (own?.kind === 'container' || own?.kind === 'optional') return rest;
  if (asked.length > 0) {
    const owners = rules.flatMap(({ paths = [] }) => paths.map((path) => path.replace(/\..*/, '')));
    // A Location's type tells whether it is a patient's home.
    if (!isOneType || request.type === 'Location') owners.push('type');
    // `Bundle.entry.resource` and the like would cut into the Bundle itself.
    const names = asked.map((name) => name.trim()).filter((name) => name && !name.startsWith('Bundle'));
    return [...rest, { name: '_elements', value: [...new Set([...names, 'id', ...owners])].join(',') }];
  }
  const isBlinding = summary === 'true' && rules.some((rule) => rule.paths && !rule.summary);
  return summary && !isBlinding ? [...rest, { name: '_summary', value: summary }] : rest;
}

/** A cut-down resource may lack what a restriction or a policy tests. FHIR lets a server return more than was asked for. */
export function withoutSubsetting(params: readonly Param[]): Param[] {
  return params.filter(
    ({ name, value }) => !name.startsWith('_elements') && (name !== '_summary' || value === 'count'),
  );
}

/** Of a read's parameters, only those that shape the resource are sent on. */
export function readParams(request: FhirRequest, asked: readonly Param[], types: Types): Param[] {
  const params = asked.filter(({ name, value }) => /^_(?:elements|summary|pretty)$/.test(name) && value !== 'count');
  return keepingOwners({ ...request, params }, params, types);
}

export function isSubset(params: readonly Param[]): boolean {
  return params.some(({ name }) => name === '_elements' || name === '_summary');
}
