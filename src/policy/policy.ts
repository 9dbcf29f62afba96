import type { Capability } from '../fhir/capability-check.js';
import type { FhirRequest, Param } from '../fhir/request/request.js';
import type { Dependencies } from './dependencies.js';
import type { Compiled } from './instance.js';
import type { PolicyTime } from './time-limit.js';

export type InputShape = 'gf' | 'gf-scalar' | 'knooppunt';

/** Context that is fetched only for a policy that can read it, or whose manifest asks for it. */
export type Need = 'grants' | 'tasks' | 'local_consent' | 'directory' | 'content';

export interface Verdict {
  readonly allow: boolean;
  readonly reasons: readonly string[];
}

/** What a policy is made from, as plain values that can be sent to a worker thread. */
export interface PolicySource {
  /** Its Rego package. */
  readonly name: string;
  readonly hash: string;
  readonly compiled: Compiled;
  readonly settings: Omit<PolicySettings, 'capability'>;
  readonly statements: Capability['files'] | undefined;
}

/** A policy as one holder uses it. Holders that use the same Rego share its Wasm instance. */
export interface Policy {
  readonly name: string;
  /** SHA-256 of the compiled policy and its data, in hex. */
  readonly hash: string;
  readonly source: PolicySource;
  readonly mode: 'allow' | 'require' | 'shadow';
  /** The mode that a shadow policy is meant to get. */
  readonly becomes?: 'allow' | 'require' | undefined;
  readonly input: InputShape;
  /** Only a shipped policy is trusted to give the reasons by which a request is refused before the patient is known. */
  readonly isShipped: boolean;
  /** For `use: capability`: the whole types and the includes that its statements open. */
  readonly opens?: readonly string[] | undefined;
  readonly needs: readonly Need[];
  /** The scopes under `context.local_consent` that it can read. */
  readonly consentScopes: readonly string[] | 'all';
  /** False only where that part of the input cannot change its verdict. */
  readonly reads: {
    readonly patient: boolean;
    readonly mitzConsent: boolean;
    readonly body: boolean;
    /** The members of `resource.properties` that it can read. */
    readonly content: readonly string[] | 'all';
  };
  /** The parts of its input that it can read, in the shape of that input. */
  readonly dependencies: Dependencies;
  readonly mitz: { readonly category: string; readonly purpose: 'TREAT' | 'COC' };
  /** Whether one of a caller's qualifications is this policy's name, or one that its manifest or statement lists. */
  appliesTo(qualifications: readonly string[]): boolean;
  /** The guide's `capability_checked`. False without a CapabilityStatement. */
  capabilityChecked(request: FhirRequest): boolean;
  /** Whether the policy lists a widening parameter, or an operation given as `{ name: '$op', value: '' }`. */
  permits(request: FhirRequest, param: Param): boolean;
  /** Throws the Refusal `policy_failed` when the policy traps or runs out of `time`; the next call starts afresh. */
  evaluate(input: object, time?: PolicyTime): Verdict;
}

export interface PolicySettings
  extends Pick<Policy, 'name' | 'mode' | 'becomes' | 'input' | 'isShipped' | 'opens' | 'needs' | 'mitz'> {
  /** Without Mitz, `mitz_consent` is always false. */
  readonly hasMitz: boolean;
  readonly qualifications: readonly string[];
  /** Each `name` or `name=value`. */
  readonly permitParams: readonly string[];
  readonly capability: Capability | undefined;
}
