// The links by which one resource is made within another, or comes of it. context/related.ts walks them.

import type { Addresses } from '../addresses.js';
import { type Element, select, urlOf } from '../document/document.js';
import { BSN_SYSTEM, identifiersOf, tokenOf, URA_SYSTEM, UZI_SYSTEM } from '../identifiers.js';
import { isLocal, keyOf, linksIn, type Reference, referencesOf } from '../references.js';

/** Stands among keys for a resource that cannot be told. */
export const UNTOLD_KEY = '';

/** A whole that lists its parts. Nothing in a part shows this, so the wholes must be searched for. */
export interface Listing {
  readonly whole: string;
  readonly path: string;
  /** The types that a part can have. Absent: any. */
  readonly parts?: readonly string[];
  /** The search parameter on that path, for Observations, of which a patient may have very many. */
  readonly param?: string;
}

const IN_EXTENSION = 'extension.valueReference';
/** What an attachment's URL may lead to, beside a Binary or a Bundle. */
const DOCUMENTS = ['Composition', 'DocumentReference', 'Media', 'QuestionnaireResponse', 'DiagnosticReport'];
const RESULTS = ['Observation', 'QuestionnaireResponse', 'MolecularSequence', 'Sequence'];

export const RELATIONS = {
  /** Where a part names its whole. Only these links also carry a permit. */
  within: ['encounter', 'context', 'context.encounter', 'episodeOfCare', 'basedOn', 'partOf'],
  /** Where it names the order that it comes of. Nictiz's data does that by identifier, so then the `orders` are searched. */
  comesOf: ['request', 'authorizingPrescription', 'prescription'],
  orders: ['MedicationRequest', 'ServiceRequest', 'ProcedureRequest'],
  contexts: ['Encounter', 'EpisodeOfCare', 'CarePlan'],
  /** Any other link to an encounter, episode or plan counts too, unless it stands in one of these mere lists. */
  lists: ['entry', 'section', 'content', 'activity', 'input', 'output', 'provision', 'except', 'data', 'contained'],
  /** Each holds in the FHIR versions that have its element. */
  listings: [
    { whole: 'Encounter', path: 'diagnosis.condition', parts: ['Condition', 'Procedure'] },
    { whole: 'EpisodeOfCare', path: 'diagnosis.condition', parts: ['Condition'] },
    { whole: 'Claim', path: 'diagnosis.diagnosisReference', parts: ['Condition'] },
    { whole: 'ExplanationOfBenefit', path: 'diagnosis.diagnosisReference', parts: ['Condition'] },
    { whole: 'DiagnosticReport', path: 'result', parts: RESULTS },
    { whole: 'Observation', path: 'hasMember', parts: RESULTS, param: 'has-member' },
    { whole: 'Observation', path: 'related.target', parts: RESULTS, param: 'related-target' },
    { whole: 'Observation', path: 'specimen', parts: ['Specimen'], param: 'specimen' },
    { whole: 'DiagnosticReport', path: 'specimen', parts: ['Specimen'] },
    { whole: 'ServiceRequest', path: 'specimen', parts: ['Specimen'] },
    { whole: 'ProcedureRequest', path: 'specimen', parts: ['Specimen'] },
    { whole: 'ImagingStudy', path: 'series.specimen', parts: ['Specimen'] },
    { whole: 'MolecularSequence', path: 'specimen', parts: ['Specimen'] },
    { whole: 'Sequence', path: 'specimen', parts: ['Specimen'] },
    { whole: 'DiagnosticReport', path: 'presentedForm', parts: DOCUMENTS },
    { whole: 'Communication', path: 'payload.contentAttachment', parts: DOCUMENTS },
    // With the results of a report that it contains.
    { whole: 'Procedure', path: 'report', parts: ['DiagnosticReport', 'DocumentReference', 'Composition', ...RESULTS] },
    { whole: 'DiagnosticReport', path: 'imagingStudy', parts: ['ImagingStudy', 'ImagingManifest'] },
    { whole: 'DocumentReference', path: 'content.attachment', parts: DOCUMENTS },
    { whole: 'DiagnosticReport', path: 'media.link', parts: ['Media'] },
    { whole: 'DiagnosticReport', path: 'image.link', parts: ['Media'] },
    { whole: 'Task', path: 'focus' },
  ] as readonly Listing[],
  /** Where a Binary is mostly attached, beside a DocumentReference. Any other type is searched only if none of these has it. */
  attachers: ['DiagnosticReport', 'Media'],
} as const;

export function isContext(key: string): boolean {
  return /^(?:Encounter|EpisodeOfCare|CarePlan)\//.test(key);
}

/** The encounters, episodes and plans that a resource names as its own, and what it is part of. */
export function wholesWithin(resource: Element, addresses: Addresses, asDeny: boolean): string[] {
  const at = (paths: readonly string[]): string[] => keysAt(resource, paths, addresses, asDeny);
  return [...at(RELATIONS.within), ...at([IN_EXTENSION]).filter(isContext)];
}

/** Whether `wholesWithin` may read a link that stands at this path, such as `.partOf`. */
export function mayNameWhole(path: string): boolean {
  return [...RELATIONS.within, IN_EXTENSION].some((one) => path === `.${one}`);
}

/** The same for a deny with the meaning `related`. That follows each link to a whole, also from a contained resource. */
export function wholesNamedBy(resource: Element, addresses: Addresses): string[] {
  const others = linksOutsideLists(resource, addresses).flatMap(({ key }) => (isContext(key) ? key : []));
  // HL7 has extensions for the types that lack these two elements.
  const extended = resource
    .children('extension')
    .filter((extension) => /[-/](?:partOf|basedOn)$/.test(urlOf(extension)))
    .flatMap((extension) => keysAt(extension, ['valueReference'], addresses, true));
  const orders = ordersNamedBy(resource, addresses).flatMap(({ type, key }) => (type ? key : []));
  return [
    ...keysAt(resource, RELATIONS.within, addresses, true),
    ...orders,
    ...others,
    ...extended,
    ...resource.children('contained').flatMap((inner) => wholesNamedBy(inner, addresses)),
  ];
}

/** The identifiers by which it may name a whole, each with the types that such a whole can have. */
export function identifiedBy(resource: Element, addresses: Addresses): { token: string; types: readonly string[] }[] {
  const among = (references: readonly Reference[], types: readonly string[]): ReturnType<typeof identifiedBy> =>
    references.flatMap(({ kind, key }) => (kind === 'identifier' && !isOfParty(key) ? { token: key, types } : []));
  return [
    ...among(ordersNamedBy(resource, addresses), RELATIONS.orders),
    ...among(linksOutsideLists(resource, addresses), RELATIONS.contexts),
    ...resource.children('contained').flatMap((inner) => [
      // It may be a copy of a stored one.
      ...(isContext(keyOf(inner)) ? identifiersOf(inner) : []).map((one) => ({
        token: tokenOf(one),
        types: RELATIONS.contexts,
      })),
      ...identifiedBy(inner, addresses),
    ]),
  ];
}

function isOfParty(token: string): boolean {
  return [BSN_SYSTEM, URA_SYSTEM, UZI_SYSTEM].some((system) => token.startsWith(`${system}|`));
}

function linksOutsideLists(resource: Element, addresses: Addresses): Reference[] {
  const lists: readonly string[] = RELATIONS.lists;
  return resource.children().flatMap((child) => (lists.includes(child.name) ? [] : linksIn(child, addresses)));
}

function ordersNamedBy(resource: Element, addresses: Addresses): Reference[] {
  return RELATIONS.comesOf
    .flatMap((path) => select(resource, path))
    .flatMap((element) => referencesOf(element, addresses));
}

/** By key, or by identifier as `system|value`. The parts of a whole that it contains are its own too. */
export function partsListedBy(whole: Element, { path }: Listing): string[] {
  const inner = whole
    .children('contained')
    .flatMap((contained) =>
      RELATIONS.listings.flatMap((listing) =>
        listing.whole === contained.resourceType ? partsListedBy(contained, listing) : [],
      ),
    );
  return [...select(whole, path).flatMap((element) => referencesOf(element).map(({ key }) => key)), ...inner];
}

/** What others can refer to a resource by. */
export function namesOf(resource: Element): string[] {
  return [keyOf(resource), ...identifiersOf(resource).map(tokenOf)];
}

/**
 * Gives UNTOLD_KEY for a Reference that does not say which resource it means, such as one with only a display. The type
 * and id in another server's address may be those of a resource here, which is enough for a deny and not for a permit.
 */
export function keysAt(resource: Element, paths: readonly string[], addresses: Addresses, asDeny: boolean): string[] {
  const isTold = (one: Reference): boolean => isLocal(one) || one.kind === 'contained' || (asDeny && !!one.type);
  return paths
    .flatMap((path) => select(resource, path))
    .filter((element) => element.children().some(({ name }) => /^(?:reference|identifier|display)$/.test(name)))
    .map((element) => referencesOf(element, addresses))
    .flatMap((found) =>
      found.length === 1 || (asDeny && found.length > 1)
        ? found.map((one) => (isTold(one) ? one.key : UNTOLD_KEY))
        : UNTOLD_KEY,
    );
}
