// The condition of a conditional write: which search it stands for, and what of it we can test ourselves.

import { Refusal } from '../../refusal.js';
import { type Element, valueAt, valuesAt } from '../document/document.js';
import { withoutRedundant } from './normalise.js';
import { isSearchParam, malformed, parseParams, quoteName, wideningParams } from './params.js';
import { type FhirRequest, header, type Param } from './request.js';

/** The search that finds what a conditional write is about. Refuses a condition that could match more than it seems to. */
export function readCondition(request: FhirRequest, limit: number): FhirRequest {
  const { protocol, type, interaction } = request;
  const given = interaction === 'create' ? ifNoneExist(request, limit) : request.params;
  const search: FhirRequest = {
    protocol,
    method: 'GET',
    path: `/${type}`,
    interaction: 'search-type',
    type,
    query: given,
    params: given,
    headers: {},
    // It is no URL of the client's, so a BSN in it stays out of ours.
    isEntry: true,
  };
  const [widening] = wideningParams(search);
  if (widening)
    throw new Refusal('parameter_not_permitted', { detail: `A condition cannot have ${quoteName(widening.name)}.` });
  const params = given.filter(isSearchParam);
  if (params.length === 0) throw malformed('A write needs an id, or a condition with a search parameter.');
  // `identifier=system|` matches every value in that system.
  const empty = params.find(({ value }) => tokensIn(value).some(({ code }) => code.trim() === ''));
  if (empty) throw malformed(`${quoteName(empty.name)} has an empty value, which would match anything.`);
  return { ...search, params };
}

/** FHIR asks for the bare query. HAPI's client and older ones of Firely put the type or the whole URL before it. */
function ifNoneExist(request: FhirRequest, limit: number): Param[] {
  if (request.headers['if-none-exist']?.length !== 1) throw malformed('If-None-Exist is given more than once.');
  const [, url = '', query = ''] = /^(?:([^=?]*)\?)?(.*)$/s.exec(header(request, 'if-none-exist') ?? '') ?? [];
  if (url && url.split('/').at(-1) !== request.type) throw malformed('If-None-Exist searches another resource type.');
  return withoutRedundant(parseParams(query, limit));
}

/** These single out one resource, and need no knowledge of the server's search parameters to test. */
export function isIdentifying({ name }: Param): boolean {
  return name === 'identifier' || name === '_id';
}

/** Whether the resource has what an identifying filter asks for. */
export function isIdentifiedBy(resource: Element, { name, value }: Param): boolean {
  if (name === '_id') return value.split(',').includes(valueAt(resource, 'id') ?? '');
  const identifiers = [...resource.children('identifier'), ...resource.children('masterIdentifier')];
  return tokensIn(value).some(({ system, code }) =>
    identifiers.some(
      (identifier) =>
        valuesAt(identifier, 'value').includes(code) &&
        (system === undefined || valuesAt(identifier, 'system').join() === system),
    ),
  );
}

/** The alternatives in a parameter's value. A backslash escapes the next character. */
function tokensIn(value: string): { system?: string; code: string }[] {
  const tokens: { system?: string; code: string }[] = [];
  let token: (typeof tokens)[number] = { code: '' };
  for (const [piece] of value.matchAll(/\\.|[,|]|[^\\,|]+|\\/gs)) {
    if (piece === ',') {
      tokens.push(token);
      token = { code: '' };
    } else if (piece === '|' && token.system === undefined) token = { system: token.code, code: '' };
    else token.code += piece.replace(/^\\(?=[\\,|$])/, '');
  }
  return [...tokens, token];
}
