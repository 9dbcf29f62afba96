import type { RequestListener } from 'node:http';
import { type Answer, json, listenerOf } from './listener.js';
import { type FictionalRecord, RECORDS } from './patients.js';

const FHIR_JSON = 'application/fhir+json; charset=utf-8';
const TYPES = [...new Set(RECORDS.map(({ resource }) => resource.resourceType))];
/** These shape an answer without choosing its resources, so a server may pass them over. */
const IGNORED = new Set(['_count', '_elements', '_format', '_pretty', '_sort', '_summary', '_total']);

const CAPABILITIES = {
  resourceType: 'CapabilityStatement',
  status: 'active',
  date: '2025-01-15',
  kind: 'instance',
  implementation: { description: 'The fhir-pep sandbox, with fictional patients' },
  fhirVersion: '4.0.1',
  format: ['json'],
  rest: [
    {
      mode: 'server',
      resource: TYPES.map((type) => ({ type, interaction: [{ code: 'read' }, { code: 'search-type' }] })),
    },
  ],
};

/** A read-only FHIR R4 server at `base`, in JSON only, that holds the fictional patients. */
export function createStore(base: string, stored = (): readonly FictionalRecord[] => RECORDS): RequestListener {
  const basePath = new URL(base).pathname;
  return listenerOf(({ pathname, searchParams }, body, { method, headers }) => {
    const [type, id, ...rest] = pathname.slice(basePath.length + 1).split('/');
    const records = stored().filter(({ resource }) => resource.resourceType === type);
    const format = searchParams.get('_format') ?? headers.accept ?? '';
    if (format.includes('xml') && !format.includes('json')) return outcome(406, 'The sandbox answers in JSON only.');
    if (method !== 'GET' && id !== '_search') return outcome(405, 'The sandbox is read-only.');
    if (type === 'metadata') return json(200, CAPABILITIES, FHIR_JSON);
    if (records.length === 0 || rest.length > 0) return outcome(404, `The sandbox serves ${TYPES.join(', ')}.`);
    if (!id || id === '_search') return search(base, records, [...searchParams, ...new URLSearchParams(body)]);
    const found = records.find(({ resource }) => resource.id === id);
    return found ? json(200, found.resource, FHIR_JSON) : outcome(404, 'There is no such resource.', 'not-found');
  });
}

function search(base: string, records: readonly FictionalRecord[], params: readonly [string, string][]): Answer {
  const filters = params.filter(([name]) => !IGNORED.has(name));
  const known = Object.keys(records[0]?.index ?? {});
  if (filters.some(([name]) => !known.includes(name))) {
    return outcome(400, `The sandbox searches this type by ${known.join(', ')} only.`);
  }
  const entry = records
    .filter(({ index }) => filters.every(([name, list]) => list.split(',').some((one) => index[name]?.includes(one))))
    .map(({ resource }) => ({
      fullUrl: `${base}/${resource.resourceType}/${resource.id}`,
      resource,
      search: { mode: 'match' },
    }));
  const bundle = { resourceType: 'Bundle', type: 'searchset', total: entry.length, ...(entry.length > 0 && { entry }) };
  return json(200, bundle, FHIR_JSON);
}

function outcome(status: number, diagnostics: string, code = 'not-supported'): Answer {
  const issue = [{ severity: 'error', code, diagnostics }];
  return json(status, { resourceType: 'OperationOutcome', issue }, FHIR_JSON);
}
