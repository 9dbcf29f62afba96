import { Refusal } from '../../refusal.js';
import { BSN_SYSTEMS } from '../identifiers.js';
import type { FhirRequest, Param } from './request.js';

/** They shape the answer, and cannot change which resources match. */
const RESULT_PARAMS = new Set(['_format', '_pretty', '_summary', '_elements', '_sort', '_count', '_total', '_offset']);
/** They filter on the resource's own elements. */
const PLAIN_FILTERS = new Set(['_id', '_lastUpdated', '_tag', '_security', '_profile', '_source', '_since', '_at']);
/** Servers differ in which of two values they take. */
const SINGLE_PARAMS = new Set(['_format', '_pretty', '_summary', '_count', '_total', '_offset']);

/** The operations whose effect we know, with their level and their own parameters. `$lastn` takes those of a search. */
const OPERATIONS = new Map<string, { readonly on?: 'type' | 'instance'; readonly params?: readonly string[] }>([
  ['Patient/everything', { params: ['patient', 'start', 'end', '_type'] }],
  ['Patient/summary', { params: ['identifier', 'profile'] }],
  ['Encounter/everything', { on: 'instance', params: ['_type'] }],
  ['Composition/document', { on: 'instance', params: [] }],
  ['Observation/lastn', { on: 'type' }],
]);

/** The parameters that FHIR uses to say whom a resource is about, plain, typed or by an identifier. */
const PATIENT_PARAM = /^(?:patient|subject|beneficiary)(?::Patient)?(?:[.:]identifier)?$/;

const NAME = /^[A-Za-z_][\w.:-]{0,199}$/;
const PIECE = /[^&]+/g;
const NOT_TEXT = /[\p{Cc}\p{Cs}]/u;

/** Reads a query or a form body. Refuses whatever two servers might read differently. */
export function parseParams(text: string, limit: number): Param[] {
  const params: Param[] = [];
  for (const [piece] of text.matchAll(PIECE)) {
    const split = piece.includes('=') ? piece.indexOf('=') : piece.length;
    params.push(checkedParam(decode(piece.slice(0, split)), decode(piece.slice(split + 1))));
    if (params.length > limit) throw new Refusal('too_large', { detail: `limits.parameters is ${limit}.` });
  }
  return params;
}

export function checkedParam(name: string, value: string): Param {
  if (!NAME.test(name)) throw malformed('A parameter name holds a character that FHIR names do not have.');
  if (NOT_TEXT.test(value)) throw malformed(`${quoteName(name)} holds a control character.`);
  return { name, value };
}

export function checkParamsTogether(params: readonly Param[], limit: number): void {
  if (params.length > limit) throw new Refusal('too_large', { detail: `limits.parameters is ${limit}.` });
  const seen = new Set<string>();
  for (const { name, value } of params) {
    if (SINGLE_PARAMS.has(name) && seen.has(name)) throw malformed(`${name} is given with two different values.`);
    if (name === '_count' && !/^(?:0|[1-9]\d{0,8})$/.test(value)) throw malformed('_count must be a whole number.');
    if (name === '_summary' && !/^(?:true|false|text|data|count)$/.test(value)) {
      throw malformed('_summary must be true, false, text, data or count.');
    }
    if (name === 'access_token') throw malformed('Send the token in the Authorization header only.');
    seen.add(name);
  }
}

export function encodeParams(params: readonly Param[]): string {
  return params.map(({ name, value }) => `${name}=${encodeURIComponent(value)}`).join('&');
}

export function targetOf(path: string, params: readonly Param[]): string {
  return params.length > 0 ? `${path}${path.includes('?') ? '&' : '?'}${encodeParams(params)}` : path;
}

export function paramValue(params: readonly Param[], name: string): string | undefined {
  return params.find((param) => param.name === name)?.value;
}

/** `_include:iterate` gives `_include`. */
export function nameWithoutModifier(name: string): string {
  const colon = name.indexOf(':');
  return colon < 0 ? name : name.slice(0, colon);
}

export function isInclude({ name }: Param): boolean {
  return /^_(?:rev)?include(?::|$)/.test(name);
}

/** Whether the parameter belongs in the guide's `search_params`. */
export function isSearchParam(param: Param): boolean {
  return !RESULT_PARAMS.has(param.name) && !isInclude(param);
}

export function isSingleParam({ name }: Param): boolean {
  return SINGLE_PARAMS.has(name);
}

export function isPatientParam({ name }: Param): boolean {
  return PATIENT_PARAM.test(name);
}

/** Whether the value may be someone's BSN. A search with one is sent as a form, since URLs end up in logs. */
export function mayHoldBsn({ name, value }: Param): boolean {
  return (
    BSN_SYSTEMS.some((system) => value.includes(system)) ||
    (/identifier|bsn/i.test(name) && /(?:^|,)\|?\d{8,9}(?:,|$)/.test(value))
  );
}

export function isKnownOperation({ type, operation }: Pick<FhirRequest, 'type' | 'operation'>): boolean {
  return OPERATIONS.has(`${type}/${operation}`);
}

/** An id on `$lastn` would name a patient for the decision, and then limit nothing. */
export function checkOperationLevel({ type, id, operation }: Pick<FhirRequest, 'type' | 'id' | 'operation'>): void {
  const on = operation && OPERATIONS.get(`${type}/${operation}`)?.on;
  if (on && on !== (id ? 'instance' : 'type')) throw malformed(`$${operation} is asked of the ${on}.`);
}

/** What a policy must list before the request may go on: all that can widen an answer, or probe other resources. */
export function wideningParams(request: FhirRequest): Param[] {
  const own: { readonly params?: readonly string[] } | undefined = request.operation
    ? OPERATIONS.get(`${request.type}/${request.operation}`)
    : {};
  const widening = request.params.filter((param) => {
    const { name, value } = param;
    if (name === '_sort') return /[.:]/.test(value);
    // Some servers ignore all else beside `_id`, and the guard against that knows only the plain one.
    if (name.startsWith('_id:')) return true;
    if (RESULT_PARAMS.has(name) || PLAIN_FILTERS.has(nameWithoutModifier(name))) return name.includes('.');
    if (own?.params) return !own.params.includes(name);
    return name.startsWith('_') || (name.includes('.') && !isPatientParam(param));
  });
  return own ? widening : [{ name: `$${request.operation}`, value: '' }, ...widening];
}

/** A caller's word in a message. A long run of digits might be a BSN. */
export function quoteName(name: string, maxChars = 80): string {
  return `"${name.slice(0, maxChars).replace(/\d{8,}/g, '…')}"`;
}

export function malformed(detail: string): Refusal {
  return new Refusal('malformed_request', { detail });
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text.replaceAll('+', ' '));
  } catch {
    throw malformed('A parameter holds a percent escape that is not UTF-8.');
  }
}
