import { type Element, urlOf, valueAt, valuesAt } from './document/document.js';
import { readDocument } from './document/read.js';

/** One thing that a statement offers. `type` is empty for what it says of the whole system. */
export interface Offer {
  readonly type: string;
  readonly kind: 'interaction' | 'operation' | 'param' | 'reference' | '_include' | '_revinclude';
  readonly name: string;
}

export interface Statement {
  readonly file: string;
  readonly url: string | undefined;
  readonly imports: readonly string[];
  readonly offers: readonly Offer[];
}

/** Reads a CapabilityStatement of STU3 or R4, in JSON or XML. */
export function readStatement(file: string, bytes: Buffer): Statement {
  try {
    const { root } = readDocument(bytes, bytes.toString().trimStart().startsWith('<') ? 'xml' : 'json');
    const { resourceType = 'missing' } = root;
    if (resourceType !== 'CapabilityStatement') throw new Error(`its resourceType is ${resourceType}`);
    const imports = valuesAt(root, 'imports').map((url) => url.replace(/\|.*/, ''));
    const offers = offersOf(root);
    if (offers.length + imports.length === 0) throw new Error('it lists no REST interaction and imports nothing');
    return { file, url: valueAt(root, 'url'), imports, offers };
  } catch (cause) {
    throw new Error(`${file} is not a CapabilityStatement that can be used: ${(cause as Error).message}`, { cause });
  }
}

/** The server's side counts. A statement with only a client's side says what that client will ask. */
function offersOf(root: Element): Offer[] {
  const side = (mode: string): Element[] => root.children('rest').filter((rest) => required(rest, 'mode') === mode);
  const [servers, clients] = [side('server'), side('client')];
  const stu3 = valueAt(root, 'fhirVersion')?.startsWith('3') === true;
  const asked = clients.flatMap((rest) => restOffers(rest, stu3));
  if (servers.length === 0) return asked;
  // Nictiz names a referenced type on the server's side, but its read on the client's side only.
  const named = servers.flatMap((rest) => listed(rest, 'resource'));
  const bare = named.filter((resource) => resource.children('interaction').length === 0).map(typeOf);
  const reads = asked.filter(
    ({ type, kind, name }) => kind === 'interaction' && name === 'read' && bare.includes(type),
  );
  return [...servers.flatMap((rest) => restOffers(rest, stu3)), ...reads];
}

function restOffers(rest: Element, stu3: boolean): Offer[] {
  const resources = listed(rest, 'resource');
  // STU3 lists every operation for the whole system, so only its definition can tell the type.
  const systemOperations = listed(rest, 'operation').flatMap((operation) => {
    const { type, name } = readOperation(operation);
    const types = type ? [type] : ['', ...(stu3 ? resources.map(typeOf) : [])];
    return types.map((each): Offer => ({ type: each, kind: 'operation', name }));
  });
  return [...commonOffers(rest, ''), ...systemOperations, ...resources.flatMap(resourceOffers)];
}

function resourceOffers(resource: Element): Offer[] {
  const type = typeOf(resource);
  const offer = (kind: Offer['kind'], name: string): Offer => ({ type, kind, name });
  // Both `Type:param` and `Type.param` occur in published statements.
  const includes = (element: string): string[] => valuesAt(resource, element).map((value) => value.replace('.', ':'));
  return [
    ...commonOffers(resource, type),
    ...listed(resource, 'operation').map((operation) => offer('operation', readOperation(operation).name)),
    ...includes('searchInclude').map((value) => offer('_include', value)),
    ...includes('searchRevInclude').map((value) => offer('_revinclude', value)),
  ];
}

function commonOffers(parent: Element, type: string): Offer[] {
  const params = listed(parent, 'searchParam');
  const references = params.filter((param) => valueAt(param, 'type') === 'reference');
  return [
    ...listed(parent, 'interaction').map((one): Offer => ({ type, kind: 'interaction', name: required(one, 'code') })),
    ...params.map((one): Offer => ({ type, kind: 'param', name: required(one, 'name') })),
    ...references.map((one): Offer => ({ type, kind: 'reference', name: required(one, 'name') })),
  ];
}

/** BgZ names its operation "Last N Observations Query". Then the code is in the definition: `…/Observation-lastn`. */
function readOperation(operation: Element): { type: string | undefined; name: string } {
  const definition = valueAt(operation, 'definition') ?? valueAt(operation, 'definition.reference') ?? '';
  const [, type, code] = /\/([A-Z][A-Za-z]+)-([\w-]+)(?:\|.*)?$/.exec(definition) ?? [];
  const name = required(operation, 'name').replace(/^\$/, '');
  return { type, name: name.includes(' ') ? (code ?? name) : name };
}

/** The children, but for those that FHIR's expectation extension lists only to rule them out. */
function listed(parent: Element, name: string): Element[] {
  const rulesOut = (extension: Element): boolean =>
    urlOf(extension) === 'http://hl7.org/fhir/StructureDefinition/capabilitystatement-expectation' &&
    valueAt(extension, 'valueCode')?.endsWith('-NOT') === true;
  return parent.children(name).filter((child) => !child.children('extension').some(rulesOut));
}

function typeOf(resource: Element): string {
  return required(resource, 'type');
}

function required(element: Element, name: string): string {
  const value = valueAt(element, name);
  if (!value) throw new Error(`"${element.name}" has no "${name}"`);
  return value;
}
