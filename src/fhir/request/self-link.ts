// FHIR lets a server ignore a filter that it does not know. It must then leave that filter out of its `self` link.

import type { Element } from '../document/document.js';
import { readDocument, readText } from '../document/read.js';
import { linksOf } from '../search-result.js';
import { readContentType } from './media.js';
import { normaliseFilters } from './normalise.js';
import { readParameters } from './parameters-resource.js';
import { encodeParams, isPatientParam, isSearchParam, mayHoldBsn, parseParams, targetOf } from './params.js';
import { type FhirRequest, header, isPosted, type Param } from './request.js';

/**
 * The filters among `sent` that the result's `self` link leaves out. Undefined when the link does not restate the
 * search, as with a bare path or a cursor: it then repeats none of the filters, and proves nothing.
 */
export function unrepeatedFilters(result: Element, sent: readonly Param[]): Param[] | undefined {
  const query = /\?([^#]*)/.exec(linksOf(result, 'self')[0] ?? '')?.[1];
  if (!query) return undefined;
  const repeated = valuesByName([...new URLSearchParams(query)].map(([name, value]) => ({ name, value })));
  const filters = sent.filter(isSearchParam);
  const asked = valuesByName(filters);
  if (![...asked.keys()].some((name) => repeated.has(name))) return undefined;
  return filters.filter((filter) => {
    const name = comparableName(filter);
    const values = repeated.get(name) ?? new Set<string>();
    // A server may respell a value. So values are compared only to tell which of a repeated filter it dropped.
    return values.size < (asked.get(name)?.size ?? 0) && !values.has(filter.value);
  });
}

/** What our own `self` link has below the base. A BSN that the client kept out of the URL of its request stays out. */
export function selfTarget(request: FhirRequest): string {
  const { path, query } = request;
  return targetOf(path, isPosted(request) ? query.filter((param) => !mayHoldBsn(param)) : query);
}

/** The request as it would be without these parameters, also in its body, which a policy and a page link may read. */
export function withoutParams(request: FhirRequest, dropped: readonly Param[]): FhirRequest {
  const isKept = ({ name, value }: Param): boolean => !dropped.some((one) => one.name === name && one.value === value);
  const { query, params, body } = request;
  return {
    ...request,
    query: query.filter(isKept),
    params: params.filter(isKept),
    body: body && bodyWith(request, body, isKept),
  };
}

function bodyWith(request: FhirRequest, body: Buffer, isKept: (param: Param) => boolean): Buffer {
  const { format } = readContentType(header(request, 'content-type'));
  if (!format) return Buffer.from(encodeParams(normaliseFilters(parseParams(readText(body), Infinity)).filter(isKept)));
  const document = readDocument(body, format);
  const elements = document.root.children('parameter');
  for (const [index, param] of readParameters(document.root).entries()) {
    if (!normaliseFilters([param]).every(isKept)) document.remove(elements[index] as Element);
  }
  return document.toBuffer();
}

function valuesByName(params: readonly Param[]): Map<string, Set<string>> {
  const values = new Map<string, Set<string>>();
  for (const param of params) {
    const name = comparableName(param);
    if (param.value) values.set(name, (values.get(name) ?? new Set<string>()).add(param.value));
  }
  return values;
}

/** Servers add or drop a target type, as in `subject:Patient`, and may name the patient by another parameter. */
function comparableName(param: Param): string {
  return isPatientParam(param) ? 'patient' : param.name.replace(/:[A-Z][A-Za-z]+/g, '');
}
