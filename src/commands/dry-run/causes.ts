// Why a request was refused, in the words of the person who has to act on it.

import type { Access } from '../../audit/event.js';
import { missingMitzClaims } from '../../context/mitz/mitz.js';
import type { Holder } from '../../holder/holder.js';
import type { Caller } from '../../policy/caller.js';
import { REFUSALS, type RefusalCode } from '../../refusal.js';
import { enforcedIn, policiesAllowed, type Verdicts } from './recorded.js';
import { isOutOfScope, isUndecided } from './verdicts.js';

export interface Parties {
  readonly holder: Holder | undefined;
  readonly caller: Caller;
}

const MITZ_CATEGORIES = new Map([
  ['GGC002', 'treatment data'],
  ['GGC012', 'results'],
  ['GGC013', 'medication data'],
]);

/** Clauses without a full stop. */
export function causesOf(access: Access, parties: Parties): string[] {
  const { code = '', restricted = [] } = access;
  const reason = access.reason?.replace(/\.$/, '');
  const inBrackets = reason ? ` (${reason})` : '';
  if (code === 'not_qualified') return [noPolicySelected(parties)];
  if (code === 'parameter_not_permitted') return [notPermitted(reason)];
  if (code === 'claim_missing') return [`the token lacks ${missingClaims(access, parties) || `a claim${inBrackets}`}`];
  if (restricted.length > 0 && access.decision === 'deny')
    return restricted.map(({ resource, by }) => `${resource} is withheld because of ${by}`);
  if (code !== 'not_allowed') {
    const text = REFUSALS[code as RefusalCode]?.[2].replace(/\.$/, '').replace(/^[A-Z](?!f-)/, (a) => a.toLowerCase());
    return [`${text ?? code}${/^[A-Z][a-z]* /.test(reason ?? '') ? `. ${reason}` : inBrackets}`];
  }
  const causes = policiesAllowed(access) ? [] : policyCauses(access, parties);
  return causes.length > 0 ? causes : [reason ?? 'no policy allows this request'];
}

/** `reason` is what the caller was told, in which "It" is the policy. */
function notPermitted(reason: string | undefined): string {
  const name = /^It does not list (.+)/.exec(reason ?? '')?.[1];
  if (name) {
    const widening =
      'A policy of your own can list it under permit_params, a parameter as name=value. Every caller may then use it, also to probe withheld data or, with an operation, to change data';
    return `the policy does not permit ${name}. Leave it out. ${widening}`;
  }
  return `the policy does not permit a parameter or operation of this request${reason ? ` (${reason})` : ''}`;
}

function noPolicySelected({ holder }: Parties): string {
  const names = holder?.policies.flatMap(({ name, mode }) => (mode === 'allow' ? name : [])) ?? [];
  return `no scope of the token selects a policy${names.length > 0 ? `. This holder has ${names.join(', ')}` : ''}`;
}

function missingClaims(access: Access, { caller }: Parties): string {
  const verdicts = enforcedIn(access);
  const named = verdicts.flatMap(({ reasons }) => reasons.flatMap((one) => /^claim_missing:(.+)/.exec(one)?.[1] ?? []));
  const forMitz = verdicts.length > 0 && named.length === 0 ? missingMitzClaims(caller.properties) : [];
  return [...new Set([...named, ...forMitz])].join(', ');
}

function policyCauses(access: Access, parties: Parties): string[] {
  const denied = (access.mitz ?? []).filter(({ permit }) => !permit);
  const isExplainedByMitz = ({ reasons }: Verdicts[number]): boolean =>
    denied.length > 0 && reasons.every((reason) => reason === 'consent_missing');
  const objections = objectionsIn(enforcedIn(access)).filter((verdict) => !isExplainedByMitz(verdict));
  const causes = [
    ...denied.map(({ category }) => `Mitz has no consent of the patient for ${dataIn(category)}`),
    ...objections.map((verdict) => objectionOf(verdict, access, parties)),
  ];
  return [...new Set(causes)];
}

/** Leaves out the policies that did not stand in the way: one `allow` policy is enough, and it must cover the request. */
function objectionsIn(verdicts: Verdicts): Verdicts {
  const opening = verdicts.filter(({ mode }) => mode === 'allow');
  const covering = opening.filter((verdict) => !isOutOfScope(verdict));
  const mayOpen = covering.some((verdict) => verdict.allow || isUndecided(verdict));
  const required = verdicts.filter((verdict) => verdict.mode === 'require' && !verdict.allow && !isUndecided(verdict));
  return [...(mayOpen ? [] : covering.length > 0 ? covering : opening), ...required];
}

function objectionOf(verdict: Verdicts[number], access: Access, parties: Parties): string {
  const { name, mode, reasons } = verdict;
  if (isOutOfScope(verdict)) return `the policy ${name} does not cover this request`;
  const policy = `the ${mode === 'require' ? 'required ' : ''}policy ${name}`;
  // A holder's own policy may mean something else by the same code, or give it by mistake.
  if (parties.holder?.policies.some((one) => one.name === name && one.isShipped)) {
    const meanings = reasons.flatMap((reason) => meaningOf(reason, access, parties) ?? []);
    if (meanings.length > 0) return `under ${policy}, ${meanings.join(', and ')}`;
  }
  if (reasons.length === 0) return `${policy} does not allow it, and gives no reason`;
  const withoutMitz = reasons.includes('consent_missing') && !access.mitz?.length ? ', but Mitz was not asked' : '';
  return `${policy} gives the reason${reasons.length > 1 ? 's' : ''} ${reasons.join(', ')}${withoutMitz}`;
}

/** The reasons that the shipped policies give. */
function meaningOf(reason: string, { request, mitz = [] }: Access, { caller }: Parties): string | undefined {
  const resource = request?.id ? `${request.type}/${request.id}` : undefined;
  const organization = `URA ${caller.properties.subject_organization_id}`;
  const unasked = 'consent is needed, but no patient with a BSN was found for this request';
  return new Map([
    ['resource_out_of_scope', `${resource ?? 'what it could return'} is not part of the use case`],
    ['purpose_not_accepted', `the purpose of use must be treatment (TREAT), and the token has ${caller.purpose}`],
    ['consent_missing', mitz.some(({ permit }) => !permit) ? undefined : unasked],
    ['not_enrolled', "the token's patient_enrollment_identifier does not name this patient"],
    ['grant_missing', `no grant in force gives ${resource ?? "this patient's data"} to ${organization}`],
    ['patient_objects', `a Consent of the patient denies access to ${organization}`],
    ['notification_invalid', 'the Task is not a notification from the caller to this holder, or its cancellation'],
    ['task_change_invalid', 'an update may only move the status of the Task forward'],
  ]).get(reason);
}

function dataIn(category: string): string {
  return `${MITZ_CATEGORIES.get(category) ?? 'this data category'} (${category})`;
}
