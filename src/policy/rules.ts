// What is said about a policy outside its Rego: whom it is for, and which widening parameters it permits.

import type { Capability } from '../fhir/capability-check.js';
import type { Param } from '../fhir/request/request.js';
import type { Policy } from './policy.js';
import type { WasmPolicy } from './wasm.js';

export interface PolicySettings extends Pick<Policy, 'name' | 'mode' | 'input' | 'needs' | 'mitz'> {
  readonly qualifications: readonly string[];
  /** Each `name` or `name=value`. */
  readonly permitParams: readonly string[];
  readonly capability: Capability | undefined;
}

export function makePolicy(wasm: WasmPolicy, settings: PolicySettings): Policy {
  const { qualifications, permitParams, capability, ...shown } = settings;
  const name = canonicalName(settings.name);
  const listed = new Set([...qualifications, ...(capability?.urls ?? [])]);
  const permitted = new Set(permitParams);
  return {
    ...shown,
    hash: wasm.hash,
    // A policy on trial has a name that no token knows yet, so it sees every caller unless it says whom it is for.
    appliesTo: (held) =>
      (settings.mode === 'shadow' && listed.size === 0) ||
      held.some((one) => listed.has(one) || (one.length === name.length && canonicalName(one) === name)),
    capabilityChecked: (request) => capability?.allows(request) ?? false,
    permits: (request, param) => isListed(param, permitted) || (capability?.lists(request, param) ?? false),
    mentions: (word) => wasm.mentions(word),
    evaluate: (input) => wasm.evaluate(input),
  };
}

/** Folds ASCII only: `toLowerCase` alone would turn the Kelvin sign into a k. */
export function canonicalName(name: string): string {
  return name.replace(/[A-Z-]/g, (character) => (character === '-' ? '_' : character.toLowerCase()));
}

function isListed({ name, value }: Param, permitted: ReadonlySet<string>): boolean {
  if (permitted.has(name) || permitted.has(`${name}=${value}`)) return true;
  // The bare name covers its modifiers. An entry with a value does not: `:iterate` reaches further than it says.
  const [, family] = /^(_include|_revinclude|_has):/.exec(name) ?? [];
  return family !== undefined && permitted.has(family);
}
