import { Refusal } from '../../refusal.js';
import type { Addresses } from '../addresses.js';
import { ACCESS_ELEMENTS, isAccessRule } from '../consent/scopes.js';

import { type Element, Unreadable } from '../document/document.js';
import { spellingsOf, TYPES } from '../ownership/rules.js';
import { readReference } from '../references.js';
import { definitionsAt } from '../structure/definitions.js';
import { faultsIn, faultsInChange } from '../structure/faults.js';
import { checkExact, isRuleType } from './as-stored.js';
import { isKnownOperation, isSearchParam } from './params.js';
import { type Change, changesOf } from './patch.js';
import type { FhirVersion } from './request.js';
import { changesInstance, type FhirRequest, isConditional } from './request.js';

/** A caller who could write these could change what our own look-ups find. */
const SERVER_SETTINGS = new Set(['SearchParameter', 'CompartmentDefinition', 'Subscription']);

/** Besides the owner element: what else tells whose a resource is, or makes a Consent or a Task a rule on access. */
const FIXED_ELEMENTS: Readonly<Record<string, readonly string[]>> = {
  Patient: ['identifier', 'link'],
  Location: ['type'],
  Task: ['requester', 'owner'],
  Consent: ACCESS_ELEMENTS,
  Bundle: ['entry'],
};

const TEXT_TYPE = /^(?:string|ur[il]|code|canonical|id|oid|uuid|markdown)$/i;

/** Whether the request may change something. An operation that we do not know might, when it is posted. */
export function isWrite(request: FhirRequest): boolean {
  const { interaction, method } = request;
  if (interaction === 'operation') return method === 'POST' && !isKnownOperation(request);
  return interaction === 'create' || interaction === 'notification' || changesInstance(request);
}

/** Refuses the writes whose effect cannot be judged from the request and the stored version. */
export function checkWrite(request: FhirRequest, version: FhirVersion, addresses: Addresses): void {
  const { type = '', document } = request;
  if (!isConditional(request) && (request.params.some(isSearchParam) || request.headers['if-none-exist']))
    throw refuse(
      'Only a conditional write takes search parameters: in If-None-Exist for a create, else in place of the id.',
    );
  if (SERVER_SETTINGS.has(type)) throw refuse(`${type} resources configure the server.`);
  if (!document) return;
  const isPatch = request.interaction === 'patch';
  if (!isPatch && isRuleType(type)) checkExact(faultsIn(document.root, version), type, version);
  document.replaceValues(['reference'], (reference) => checkReference(reference, addresses));
  document.replaceValues(['system', 'code'], (value) => {
    // HAPI trims a system when it indexes, so it would see a BSN where we saw another number.
    if (value === value.trim() && !/\p{Cc}/u.test(value)) return undefined;
    throw new Unreadable('A system or code has white space around it, or a control character');
  });
  if (isPatch) checkPatch(document.root, type, version, addresses);
  else if (isAccessRule(document.root)) throw refuse('Only the data holder writes Consents that govern access.');
}

function checkReference(reference: string, addresses: Addresses): undefined {
  if (reference === reference.trim() && readReference(reference, addresses).kind !== 'unreadable') return undefined;
  throw refuse(
    'A reference must be Type/id, #id, a urn: or a plain URL. With a ? the server would run a search that was not judged.',
  );
}

/** We do not apply a patch. We show that it cannot change the owner, which then is that of the stored version. */
function checkPatch(patch: Element, type: string, version: FhirVersion, addresses: Addresses): void {
  const owner = TYPES[version].get(type)?.paths ?? [];
  const fixed = ['id', 'resourceType', 'contained', ...owner, ...(FIXED_ELEMENTS[type] ?? [])];
  for (const change of changesOf(patch, type)) {
    const { steps, value } = change;
    const touched = fixed.find((path) =>
      path
        .split('.')
        .every((name, index) => index >= steps.length || spellingsOf(name).includes(steps[index] as string)),
    );
    if (touched) throw refuse(`A patch cannot change ${type}.${touched}. Send an update instead.`);
    if (isRuleType(type)) checkExact(faultsInChange(change, type, version), type, version);
    if (patch.resourceType) checkValueTypes(change, type, version);
    if (steps.at(-1) === 'url' && value === '') throw refuse('A patch cannot copy or move a value into a url.');
    if (steps.at(-1) === 'reference' && value !== undefined) checkReference(value, addresses);
  }
}

/** HAPI writes a value of another type, such as base64Binary, anew before it stores that as text. */
function checkValueTypes({ steps, items = [] }: Change, type: string, version: FhirVersion): void {
  const definitions = definitionsAt(version, type, steps);
  const isText = definitions.length > 0 && definitions.every((one) => TEXT_TYPE.test(one.type));
  if (isText && !items.every(({ name }) => TEXT_TYPE.test(name.slice('value'.length))))
    throw refuse(`${[type, ...steps].join('.')} takes a text, such as a valueString.`);
}

function refuse(detail: string): Refusal {
  return new Refusal('write_not_permitted', { detail });
}
