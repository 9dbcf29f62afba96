import { Refusal } from '../refusal.js';
import { isAccessRule } from './consent.js';
import { type Element, Unreadable, valueAt } from './document.js';
import type { OwnerRule } from './owner-table.js';
import { isKnownOperation, isSearchParam } from './params.js';
import { changesInstance, type FhirRequest } from './request.js';

const MAX_PATH_CHARS = 1024;

/** A caller who could write these could change what our own look-ups find. */
const SERVER_SETTINGS = new Set(['SearchParameter', 'CompartmentDefinition', 'Subscription']);

/** Besides the owner element: what else tells whose a resource is, or makes a Consent a rule on access. */
const FIXED_ELEMENTS: Readonly<Record<string, readonly string[]>> = {
  Patient: ['identifier'],
  Consent: ['scope', 'category', 'action', 'except', 'provision'],
  Bundle: ['entry'],
};

/** Whether the request may change something. An operation that we do not know might, when it is posted. */
export function isWrite(request: FhirRequest): boolean {
  const { interaction, method } = request;
  if (interaction === 'operation') return method === 'POST' && !isKnownOperation(request);
  return interaction === 'create' || interaction === 'notification' || changesInstance(request);
}

/** Refuses the writes whose effect cannot be judged from the request and the stored version. */
export function checkWrite(request: FhirRequest, rule: OwnerRule | undefined): void {
  const { type = '', document } = request;
  if ((changesInstance(request) && !request.id) || request.headers['if-none-exist']) {
    throw refuse('A conditional write could match any resource. Search first, then write by id.');
  }
  if (request.params.some(isSearchParam)) throw refuse('A write takes no search parameters.');
  if (SERVER_SETTINGS.has(type)) throw refuse(`${type} resources configure the server.`);
  if (!document) return;
  const isPatch = request.interaction === 'patch';
  document.replaceValues(isPatch ? ['reference', 'value', 'valueString'] : ['reference'], (value) => {
    if (!/^(?:\S*\/)?[A-Z][A-Za-z]+\?\S*=/.test(value.slice(0, 512).trim())) return undefined;
    throw refuse('A conditional reference makes the server run a search that was not judged.');
  });
  if (isPatch) checkPatch(document.root, type, rule);
  else if (isAccessRule(document.root)) throw refuse('Only the data holder writes Consents that govern access.');
}

/** We do not apply a patch. We show that it cannot change the owner, which then is that of the stored version. */
function checkPatch(patch: Element, type: string, rule: OwnerRule | undefined): void {
  const fixed = ['id', 'resourceType', 'contained', ...(rule?.paths ?? []), ...(FIXED_ELEMENTS[type] ?? [])];
  const changed = patch.resourceType ? fhirPathTargets(patch, type) : jsonPatchTargets(patch);
  for (const steps of changed) {
    const touched = fixed.find((path) =>
      path.split('.').every((name, index) => index >= steps.length || isSpellingOf(steps[index] as string, name)),
    );
    if (touched) throw refuse(`A patch cannot change ${type}.${touched}. Send an update instead.`);
  }
}

function isSpellingOf(step: string, name: string): boolean {
  return step === name || step === `${name}Reference` || step === `${name}Resource`;
}

function jsonPatchTargets(patch: Element): string[][] {
  return patch.children().flatMap((operation) => {
    const op = valueAt(operation, 'op');
    if (!/^(?:add|remove|replace|move|copy|test)$/.test(op ?? ''))
      throw new Unreadable('A patch operation has no known op');
    const pointers =
      op === 'test' ? [] : [valueAt(operation, 'path'), ...(op === 'move' ? [valueAt(operation, 'from')] : [])];
    return pointers.map((pointer) => {
      if (pointer === undefined || pointer.length > MAX_PATH_CHARS || !/^(?:\/(?:\w+|-))*$/.test(pointer))
        throw new Unreadable('A patch path is not a plain JSON Pointer');
      return pointer.split('/').filter((step) => !/^(?:\d*|-)$/.test(step));
    });
  });
}

/** Element names, indexes, `first()`, `last()`, `extension('…')` and `where()` with one comparison: none leaves its element. */
const FHIRPATH_FILTER = /\[\d+\]|\.(?:first|last)\(\)|\.where\([\w.]+ ?= ?'[^'\\]*'\)|(?<=\.extension)\('[^'\\]*'\)/g;

function fhirPathTargets(patch: Element, type: string): string[][] {
  return patch.children('parameter').map((operation) => {
    const part = (name: string): string | undefined => {
      const values = operation
        .children('part')
        .filter((candidate) => valueAt(candidate, 'name') === name)
        .flatMap((found) => found.children().filter((child) => child.name.startsWith('value')));
      if (values.length > 1) throw new Unreadable(`A patch operation has more than one ${name}`);
      return values[0]?.value;
    };
    const given = part('path') ?? '';
    const path = given.length > MAX_PATH_CHARS ? '' : given.replace(FHIRPATH_FILTER, '');
    const steps = [...path.split('.'), ...(part('type') === 'add' ? [part('name') ?? ''] : [])];
    if (steps[0] !== type || !steps.slice(1).every((step) => /^[a-z]\w*$/.test(step))) {
      throw refuse(`A FHIRPath Patch path must start at ${type}, and use only names, indexes and a simple where().`);
    }
    return steps.slice(1);
  });
}

function refuse(detail: string): Refusal {
  return new Refusal('write_not_permitted', { detail });
}
