import { type Offer, readStatement } from './capability-statement.js';
import { isSharedType, TYPES } from './ownership/rules.js';
import { isInclude, isPatientParam, isSearchParam, wideningParams } from './request/params.js';
import type { FhirRequest, Param } from './request/request.js';

/** What one or more CapabilityStatements offer together. */
export interface Capability {
  readonly files: { name: string; bytes: Buffer }[];
  /** The canonical URLs of the statements that no other one imports. */
  readonly urls: string[];
  /** The types that can be read or searched, and then the includes, which can give further types. */
  readonly opens: readonly string[];
  /** The guide's `capability_checked`: the interaction or operation is listed, and so is each parameter. */
  allows(request: FhirRequest): boolean;
  /** Whether a widening parameter is listed, or an operation given as `{ name: '$op', value: '' }`. */
  lists(request: FhirRequest, param: Param): boolean;
}

type Offered = (type: string, kind: Offer['kind'], name: string) => boolean;

/** Our own notation: a search parameter of this name stands for every filter that can only narrow a search. */
const ANY_FILTER = '*';

/** Merges statements. Throws an Error that names the file and the cause. */
export function readCapability(files: { name: string; bytes: Buffer }[]): Capability {
  const statements = files.map(({ name, bytes }) => readStatement(name, bytes));
  const urls = statements.flatMap(({ url }) => url ?? []);
  for (const { file, imports } of statements) {
    const missing = imports.find((url) => !urls.includes(url));
    if (missing) throw new Error(`${file} imports ${missing}, which is not among the CapabilityStatements given`);
  }
  const offers = statements.flatMap((statement) => statement.offers);
  const keys = new Set(offers.map(({ type, kind, name }) => `${type} ${kind} ${name}`));
  const offered: Offered = (type, kind, name) => keys.has(`${type} ${kind} ${name}`);
  return {
    files,
    urls: urls.filter((url) => !statements.some(({ imports }) => imports.includes(url))),
    opens: openedBy(offers),
    allows: (request) => allows(offered, request),
    lists: (request, param) => lists(offered, request.type ?? '', param),
  };
}

function openedBy(offers: readonly Offer[]): string[] {
  const types = offers.flatMap(({ type, kind, name }) =>
    /^(?:\w+ interaction (?:v?read|search-type)|Observation operation lastn)$/.test(`${type} ${kind} ${name}`)
      ? type
      : [],
  );
  const includes = offers.flatMap(({ kind, name }) => (kind.endsWith('include') ? `${kind}=${name}` : []));
  return [...new Set([...types.sort(), ...includes.sort()])];
}

function allows(offered: Offered, request: FhirRequest): boolean {
  const { type = '', interaction, operation } = request;
  if (!(operation ? offered(type, 'operation', operation) : offered(type, 'interaction', interaction))) return false;
  const widening = wideningParams(request);
  return request.params.every(
    (param) => (!widening.includes(param) && needsNoListing(offered, request, param)) || lists(offered, type, param),
  );
}

/** For a parameter that cannot widen the answer. Statements written for a token that fixes the patient name none. */
function needsNoListing(offered: Offered, { type = '', interaction, operation }: FhirRequest, param: Param): boolean {
  const { name } = param;
  if (!isSearchParam(param) || isPatientParam(param) || listsParam(offered, type, ANY_FILTER)) return true;
  if (operation) return operation !== 'lastn' || name === 'max';
  if (interaction.startsWith('history')) return name === '_since' || name === '_at';
  return type === 'Patient' && (name === '_id' || name === 'identifier');
}

function lists(offered: Offered, type: string, param: Param): boolean {
  if (param.name.startsWith('$')) return offered(type, 'operation', param.name.slice(1));
  if (isInclude(param)) return listsInclude(offered, type, param);
  return listsParam(offered, type, param.name) || listsMedicationChain(offered, type, param.name);
}

/** A modifier changes what a parameter means, so it must be listed (`name:contains`). A target type only narrows. */
function listsParam(offered: Offered, type: string, name: string): boolean {
  if (offered(type, 'param', name) || offered('', 'param', name)) return true;
  const [, reference] = /^([\w-]+):[A-Z][A-Za-z]+$/.exec(name) ?? [];
  return reference !== undefined && offered(type, 'reference', reference);
}

/** Other chains are listed by their whole name. MP9 lists `medication.code` as `medication`, and `code` on Medication. */
function listsMedicationChain(offered: Offered, type: string, name: string): boolean {
  const [, last] = /^medication(?::Medication)?\.(.+)$/.exec(name) ?? [];
  return last !== undefined && offered(type, 'reference', 'medication') && offered('Medication', 'param', last);
}

function listsInclude(offered: Offered, type: string, { name, value }: Param): boolean {
  const [, kind, iterates] = /^(_include|_revinclude)(:iterate|:recurse)?$/.exec(name) ?? [];
  if (kind !== '_include' && kind !== '_revinclude') return false;
  const [, source, link] = /^([A-Za-z]+):([\w-]+)(?::[A-Za-z]+)?$/.exec(value) ?? [];
  if (!source) return offered(type, kind, value);
  // A target type narrows a listed include. MP9 lists `:patient`, where its own test scripts ask for `:subject`.
  const spellings = [value, `${source}:${link}`, ...(link === 'subject' ? [`${source}:patient`] : [])];
  // An iterated include may also be listed under the type that it starts at, if that type holds no patient data. Else
  // the includes of two searches would join into a path that neither lists: Procedure, Encounter, any Condition.
  const types = iterates && kind === '_include' && isShared(source) ? [type, source] : [type];
  return types.some((each) => spellings.some((spelling) => offered(each, kind, spelling)));
}

function isShared(type: string): boolean {
  return Object.values(TYPES).some((types) => isSharedType(types, type));
}
