// What is said about a policy outside its Rego: whom it is for, what it needs, and which widening parameters it permits.

import type { Param } from '../fhir/request/request.js';
import type { Dependencies } from './dependencies.js';
import type { InputShape, Need, Policy, PolicySettings } from './policy.js';
import type { WasmPolicy } from './wasm.js';

/** The parts of the input that each need fills. */
const GUIDE_PATHS: Readonly<Record<Need, string[]>> = {
  grants: ['resource.consents'],
  // Only a manifest can ask that Tasks count as grants.
  tasks: [],
  local_consent: ['context.local_consent'],
  directory: ['subject.properties.subject_organization', 'subject.properties.subject_facility_type'],
  content: ['resource.properties'],
};
const KNOOPPUNT_PATHS: typeof GUIDE_PATHS = {
  ...GUIDE_PATHS,
  directory: ['subject.organization.name', 'subject.organization.facility_type'],
  content: [],
};

export function makePolicy(wasm: WasmPolicy, settings: PolicySettings): Policy {
  const { capability, ...plain } = settings;
  const { qualifications, permitParams, hasMitz, ...shown } = plain;
  const name = canonicalName(settings.name);
  const listed = new Set([...qualifications, ...(capability?.urls ?? [])]);
  const permitted = new Set(permitParams);
  return {
    ...shown,
    hash: wasm.hash,
    source: {
      name: wasm.name,
      hash: wasm.hash,
      compiled: wasm.compiled,
      settings: plain,
      statements: capability?.files,
    },
    dependencies: wasm.input,
    needs: [...new Set([...settings.needs, ...needsOf(wasm.input, settings.input)])],
    consentScopes: wasm.input.membersOf('context', 'local_consent'),
    reads: {
      patient: wasm.input.canRead('context', 'patient_id') || wasm.input.canRead('context', 'patient_bsn'),
      mitzConsent: hasMitz && wasm.input.canRead('context', 'mitz_consent'),
      body: wasm.input.canRead('action', 'request', 'body'),
      content: wasm.input.membersOf('resource', 'properties'),
    },
    // A policy on trial has a name that no token knows yet, so it sees every caller unless it says whom it is for.
    appliesTo: (held) =>
      (settings.mode === 'shadow' && (settings.becomes ? settings.becomes === 'require' : listed.size === 0)) ||
      held.some((one) => listed.has(one) || (one.length === name.length && canonicalName(one) === name)),
    capabilityChecked: (request) => capability?.allows(request) ?? false,
    permits: (request, param) => isListed(param, permitted) || (capability?.lists(request, param) ?? false),
    evaluate: (input, time) => wasm.evaluate(input, time?.of(settings)),
  };
}

/** A policy gets whatever it can read: it would take a part that was left out for one that is empty. */
function needsOf(input: Dependencies, shape: InputShape): Need[] {
  const paths = Object.entries(shape === 'knooppunt' ? KNOOPPUNT_PATHS : GUIDE_PATHS) as [Need, string[]][];
  return paths.flatMap(([need, filled]) => (filled.some((path) => input.canRead(...path.split('.'))) ? [need] : []));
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
