// What a Consent is about: who may see data, and in which scope, or something else, such as a treatment.

import { type Element, select, valuesAt } from '../document/document.js';

export const PRIVACY = 'patient-privacy';
export const DATA_ELEMENTS = ['data', 'dataPeriod', 'securityLabel'];
/** All that `isAccessRule` goes by. */
export const ACCESS_ELEMENTS = [
  'scope',
  'category',
  'action',
  'policy',
  'policyRule',
  'except',
  'provision',
  ...DATA_ELEMENTS,
];
export const RECIPIENT_ROLES = ['IRCP', 'PRCP'];

const HL7_OPT_OUT = 'http://hl7.org/fhir/ConsentPolicy/opt-out';
const ACCESS_SCOPES = 'http://nuts-foundation.github.io/nl-generic-functions-ig/CodeSystem/nl-gf-consent-scope';
/** The categories of LOINC and HL7 that say only that a Consent is about privacy, or is a consent at all. */
const GENERAL = ['59284-0', '57016-8', '57017-6', '64292-6', 'INFA', 'INFAO', 'INFASO', 'IDSCL', 'npp'];
/** The scopes of the shipped policies' grants, which have no other category. */
const GRANT_SCOPES = ['eoverdracht', 'notified-pull', 'referral'];
/** Nictiz's SNOMED CT codes for treatment and advance directives, and HL7's codes for those and for research. */
const DIRECTIVES = ['11291000146105', '11341000146107', '129125009'];
const HL7_OTHER = /^(?:acd|adr|dnr|hcd|polst|treatment|(?:hipaa-)?research|rsdid|rsreid)$/i;

/** Whether it says who may see data, as opposed to a treatment directive. */
export function isAccessRule(resource: Element): boolean {
  if (resource.resourceType !== 'Consent') return false;
  const codings = scopeCodings(resource);
  const codes = scopesOf(resource, codings);
  return (
    codes.includes(PRIVACY) ||
    codings.some(isAccessScope) ||
    (codes.some((code) => GRANT_SCOPES.includes(code)) && descendants(resource).some(isDeny)) ||
    [resource, ...descendants(resource)].some(isForAccess) ||
    mayBeObjection(resource, { named: [], isAny: false }, codings, codes)
  );
}

/** R4 has `scope`. STU3 has none, so there the category serves, and one that says nothing more means privacy. */
export function scopesOf(consent: Element, codings = scopeCodings(consent)): string[] {
  const codes = [...new Set(codings.flatMap(codesOf))];
  const isAboutSharing = (): boolean =>
    hasPolicyRule(consent, /opt-?(?:in|out)/i) || descendants(consent).some(isOnSharing) || deniesInGeneral(consent);
  return codes.every((code) => GENERAL.includes(code)) && isAboutSharing() ? [PRIVACY] : codes;
}

/** The scopes that the holder's policies read by name, and whether one may read any. */
export interface PolicyScopes {
  readonly named: readonly string[];
  readonly isAny: boolean;
}

/** Whether it would be a privacy Consent that withholds something, but for a code that we do not know. */
export function mayBeObjection(
  consent: Element,
  policyScopes: PolicyScopes,
  codings = scopeCodings(consent),
  codes = scopesOf(consent, codings),
): boolean {
  const isKnown = (code: string): boolean =>
    [PRIVACY, ...DIRECTIVES, ...(codes.length === 1 ? GRANT_SCOPES : []), ...policyScopes.named].includes(code);
  const isHl7s = (coding: Element): boolean =>
    valuesAt(coding, 'system').every((system) => /^https?:\/\/(?:terminology\.)?hl7\.org\//.test(system)) &&
    codesOf(coding).some((code) => HL7_OTHER.test(code));
  if (codes.some(isKnown) || codings.some(isAccessScope) || codings.some(isHl7s)) return false;
  const provisions = descendants(consent);
  const hasOwnScope = ownScopeCodings(consent).length > 0;
  const isGrant = (provision: Element): boolean =>
    valuesAt(provision, 'type').join() === 'permit' && isForAccess(provision) && has(provision, ['data']);
  // On STU3 a grant in a scope that no policy names looks just like an objection with an exception.
  if (codes.length === 1 && (hasOwnScope || policyScopes.isAny) && provisions.some(isGrant)) return false;
  // R4's `scope` is there to say what a Consent is about, so only what withholds goes beyond it.
  const withholds = (): boolean =>
    provisions.some((one) => isDeny(one) && isOnSharing(one)) || deniesInGeneral(consent);
  if (hasOwnScope) return hasPolicyRule(consent, /opt-?out/i) || withholds();
  const isLimited = hasPolicyRule(consent, /opt-?in/i) && (has(consent, DATA_ELEMENTS) || provisions.length > 0);
  return hasPolicyRule(consent, /opt-?out/i) || provisions.some(isOnSharing) || withholds() || isLimited;
}

export function hasPolicyRule(consent: Element, option: RegExp): boolean {
  const rules = [...valuesAt(consent, 'policyRule'), ...valuesAt(consent, 'policyRule.coding.code')];
  // Any other `policy` may only be the rules under which the patient chose.
  const cited = rules.length > 0 ? [] : valuesAt(consent, 'policy.uri').filter((uri) => uri === HL7_OPT_OUT);
  return [...rules, ...cited].some((rule) => option.test(rule));
}

export function has(provision: Element, names: readonly string[]): boolean {
  return provision.children().some(({ name }) => names.includes(name));
}

export function exceptionsOf(parent: Element): Element[] {
  return [...parent.children('provision'), ...parent.children('except')];
}

export function descendants(parent: Element): Element[] {
  return exceptionsOf(parent).flatMap((found) => [found, ...descendants(found)]);
}

/** Whether an exception names data or someone who is to get it, or denies a use of data. */
function isOnSharing(provision: Element): boolean {
  const namesRecipient = valuesAt(provision, 'actor.role.coding.code').some((role) => RECIPIENT_ROLES.includes(role));
  const deniesUse = isDeny(provision) && (has(provision, ['class', 'purpose']) || isForAccess(provision));
  return has(provision, DATA_ELEMENTS) || namesRecipient || deniesUse;
}

/** Whether it has a deny without a `code`, which could be a treatment's, and no `scope` or else a general category. */
function deniesInGeneral(consent: Element): boolean {
  const categories = select(consent, 'category.coding').flatMap(codesOf);
  const isGeneral = categories.some((code) => GENERAL.includes(code)) || ownScopeCodings(consent).length === 0;
  return isGeneral && descendants(consent).some((one) => isDeny(one) && !has(one, ['code']));
}

function isDeny(provision: Element): boolean {
  return valuesAt(provision, 'type').includes('deny');
}

function isForAccess(provision: Element): boolean {
  return valuesAt(provision, 'action.coding.code').includes('access');
}

function isAccessScope(coding: Element): boolean {
  return valuesAt(coding, 'system').includes(ACCESS_SCOPES);
}

function scopeCodings(consent: Element): Element[] {
  const own = ownScopeCodings(consent);
  return own.length > 0 ? own : select(consent, 'category.coding');
}

function ownScopeCodings(consent: Element): Element[] {
  const codings = select(consent, 'scope.coding');
  return codings.some((coding) => codesOf(coding).length > 0) ? codings : [];
}

function codesOf(coding: Element): string[] {
  return valuesAt(coding, 'code')
    .map((code) => code.trim())
    .filter(Boolean);
}
