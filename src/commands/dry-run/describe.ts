// Puts a request's outcome into words. It needs only the record, so a past request reads like a supposed one.

import type { Access } from '../../audit/event.js';
import { missingMitzClaims } from '../../context/mitz/mitz.js';
import type { Holder } from '../../holder/holder.js';
import type { Caller } from '../../policy/caller.js';
import { REFUSALS, type RefusalCode } from '../../refusal.js';
import { enforcedIn, policiesAllowed, type Verdicts } from './recorded.js';

export interface Parties {
  readonly holder: Holder | undefined;
  readonly caller: Caller;
}

/** One sentence: the outcome, the stage that decided, and what would have to change. */
export function summaryOf(access: Access, parties: Parties): string {
  const { decision, status, code, restricted = [], lifted = [], withheld } = access;
  if (decision !== 'allow') {
    const outcome = `${decision === 'deny' ? 'Refused' : 'Failed'} (${status} ${code}) at the stage ${stageOf(access)}`;
    return `${outcome}: ${remediesFor(access, parties).join('; ')}.`;
  }
  const names = enforcedIn(access).flatMap(({ name, mode, allow }) => (allow && mode === 'allow' ? name : []));
  const grounds = [...new Set(restricted.map(({ by }) => by))].join(' and ');
  const parts = [
    `Allowed at the stage authorize${names.length > 0 ? `, by the policy ${names.join(' and ')}` : ''}`,
    restricted.length > 0 && `${resources(restricted.length)} withheld because of ${grounds}`,
    withheld && `${resources(withheld)} left out with a notice`,
    lifted.length > 0 && `${resources(lifted.length)} released only because of the emergency`,
    status !== undefined && status >= 400 && `the FHIR server answered ${status}`,
  ].filter(Boolean);
  return `${parts.join('; ')}${parts.length === 1 ? '; nothing has to change' : ''}.`;
}

/** Lines that name resources, and hold none of their content. */
export function detailsOf(access: Access): string[] {
  const { request, policies = [], mitz = [], restricted = [], lifted = [], decision, status, code, reason } = access;
  return [
    `Request: ${request?.method} ${request?.url}`,
    ...policies.map((one) => `Policy ${one.name} (mode ${one.mode}, ${one.hash.slice(0, 12)}): ${verdictOf(one)}`),
    ...mitz.map(({ category, purpose, permit }) => `Mitz (${category}, ${purpose}): ${permit ? 'permit' : 'deny'}`),
    ...restricted.map(({ resource, by }) => `Withheld: ${resource}, by ${by}`),
    ...lifted.map(({ resource, by }) => `Lifted in an emergency: ${resource}, otherwise withheld by ${by}`),
    `Decision: ${decision}${code ? ` (${status} ${code})` : ''}${reason ? `: ${reason}` : ''}`,
  ];
}

export function verdictOf({ allow, reasons }: Verdicts[number]): string {
  return `${allow ? 'allows' : 'denies'}${reasons.length > 0 ? `: ${reasons.join(', ')}` : ''}`;
}

function stageOf(access: Access): 'authenticate' | 'parse' | 'authorize' | 'forward' | 'release' {
  const { code = '', request } = access;
  if (/^(?:token|proof|certificate|issuer|rate|unknown_base)/.test(code)) return 'authenticate';
  if (!request?.interaction) return /^(?:claim_missing|not_qualified)$/.test(code) ? 'authenticate' : 'parse';
  if (!policiesAllowed(access) || code === 'write_not_permitted') return 'authorize';
  return /^(?:upstream|version_conflict|answer_too_large)/.test(code) ? 'forward' : 'release';
}

/** What would have to change for a refused request, as clauses without a full stop. */
export function remediesFor(access: Access, parties: Parties): string[] {
  const { code = '', restricted = [] } = access;
  const reason = access.reason?.replace(/\.$/, '');
  if (code === 'not_qualified') {
    const names = parties.holder?.policies.flatMap(({ name, mode }) => (mode === 'allow' ? name : [])) ?? [];
    return [`the token needs the scope of a policy${names.length > 0 ? `: ${names.join(', ')}` : ''}`];
  }
  if (code === 'parameter_not_permitted')
    return [`leave the parameter out, or add it to the policy's permit_params (${reason})`];
  if (code === 'claim_missing') return [`the token needs more claims: ${missingClaims(access, parties) || reason}`];
  if (restricted.length > 0 && access.decision === 'deny')
    return restricted.map(({ resource, by }) => `${by} must no longer withhold ${resource}`);
  if (code !== 'not_allowed') {
    const text = REFUSALS[code as RefusalCode]?.[2].replace(/\.$/, '').replace(/^./, (first) => first.toLowerCase());
    return [`${text ?? code}${reason ? ` (${reason})` : ''}`];
  }
  const remedies = policiesAllowed(access) ? [] : policyRemedies(access, parties);
  return remedies.length > 0 ? remedies : [`the records at the FHIR server must change (${reason})`];
}

function missingClaims(access: Access, { caller }: Parties): string {
  const verdicts = enforcedIn(access);
  const named = verdicts.flatMap(({ reasons }) => reasons.flatMap((one) => /^claim_missing:(.+)/.exec(one)?.[1] ?? []));
  const forMitz = verdicts.length > 0 && named.length === 0 ? missingMitzClaims(caller.properties) : [];
  return [...new Set([...named, ...forMitz])].join(', ');
}

function policyRemedies(access: Access, { caller }: Parties): string[] {
  const { request, mitz = [] } = access;
  const granted = request?.id ? `${request.type}/${request.id}` : 'the patient';
  const ura = caller.properties.subject_organization_id;
  const denied = mitz.filter(({ permit }) => !permit);
  const advice = new Map([
    ['out_of_scope', 'the request must be one of the use case (docs/use-cases.md)'],
    ['resource_out_of_scope', 'the stored resource must be one that the use case reads (docs/use-cases.md)'],
    ['purpose_not_accepted', "the token's purpose of use must be one that the use case accepts, such as TREAT"],
    ['task_change_invalid', 'the update may only move the status of the Task forward (docs/use-cases.md)'],
    ['consent_missing', 'the patient must be known here by a BSN, and have given consent in Mitz'],
    ['grant_missing', `a grant in force must give ${granted} to URA ${ura} (docs/grants.md)`],
  ]);
  const ofPolicy = ({ name, allow, reasons }: Verdicts[number]): string[] => {
    const open = reasons.filter((one) => one !== 'mitz_not_asked' && (one !== 'consent_missing' || !denied.length));
    if (allow || (open.length === 0 && (reasons.length > 0 || denied.length > 0))) return [];
    const steps = open.map((reason) => advice.get(reason) ?? `${reason} must no longer hold`);
    return [`for ${name}, ${steps.join(', and ') || 'its rule allow must be true'}`];
  };
  // A policy that got as far as Mitz lacks nothing else, so the other use cases do not matter.
  const verdicts = enforcedIn(access).filter(({ reasons }) => !denied.length || !reasons.includes('out_of_scope'));
  return [
    ...denied.map(({ category }) => `the patient must give consent in Mitz for ${category}`),
    ...verdicts.flatMap(ofPolicy),
  ];
}

function resources(count: number): string {
  return count === 1 ? 'one resource is' : `${count} resources are`;
}
