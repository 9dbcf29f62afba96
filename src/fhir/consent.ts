import { type Element, select, valueAt, valuesAt } from './document/document.js';
import { URA_SYSTEM } from './ownership/patient.js';

const ACCESS_SCOPES = 'http://nuts-foundation.github.io/nl-generic-functions-ig/CodeSystem/nl-gf-consent-scope';

export type Answer = 'permit' | 'deny';

export interface AccessQuestion {
  readonly holderUra: string;
  readonly callerUra: string | undefined;
  /** `Type/id` for a grant; undefined for the patient's record as a whole. */
  readonly resource: string | undefined;
  readonly now: number;
}

/** A Consent about who may see data, as opposed to a treatment directive. */
export function isAccessRule(resource: Element): boolean {
  if (resource.resourceType !== 'Consent') return false;
  const isPrivacy = (coding: Element): boolean =>
    valuesAt(coding, 'system').includes(ACCESS_SCOPES) || valuesAt(coding, 'code').includes('patient-privacy');
  return (
    scopeCodings(resource).some(isPrivacy) || provisionsOf(resource).some((provision) => isAbout(provision, 'access'))
  );
}

/** Per scope code, what the Consents in force say. A permit must be exact; a deny holds wherever it might apply. */
export function answersByScope(consents: readonly Element[], question: AccessQuestion): Record<string, Answer> {
  const answers = new Map<string, Answer>();
  for (const consent of consents) {
    const answer = isAccessRule(consent) && valueAt(consent, 'status') === 'active' && answerOf(consent, question);
    const scopes = scopeCodings(consent).flatMap((coding) => valuesAt(coding, 'code'));
    if (!answer || (answer === 'permit' && scopes.length !== 1)) continue;
    for (const scope of scopes) if (answers.get(scope) !== 'deny') answers.set(scope, answer);
  }
  return Object.fromEntries(answers);
}

function answerOf(consent: Element, question: AccessQuestion): Answer | undefined {
  const { holderUra, callerUra, resource, now } = question;
  const holders = consent.children('organization').map(uraOf);
  let answer: Answer | undefined;
  const provisions = provisionsOf(consent);
  // An opt-out with nothing more specific is a deny. STU3 has its period and actors on the Consent itself.
  const rules = [...valuesAt(consent, 'policyRule'), ...valuesAt(consent, 'policyRule.coding.code')];
  const isOptOut = rules.some((rule) => /opt-?out/i.test(rule)) && !provisions.some((one) => valueAt(one, 'type'));
  for (const provision of isOptOut && provisions.length === 0 ? [consent] : provisions) {
    const type = isOptOut ? 'deny' : valueAt(provision, 'type');
    const actors = select(provision, 'actor.reference').map(uraOf);
    const data = valuesAt(provision, 'data.reference.reference').map((url) => url.replace(/\/_history\/.*/, ''));
    const inPeriod = isInPeriod(provision, now);
    const names = (target: string): boolean => data.some((url) => url === target || url.endsWith(`/${target}`));
    const mayMean = (uras: (string | undefined)[], ura?: string): boolean =>
      uras.length === 0 || !ura || uras.some((named) => named === undefined || named === ura);
    if (type === 'deny' && inPeriod !== false && mayMean(holders, holderUra) && mayMean(actors, callerUra)) {
      if (data.length === 0 || (resource && names(resource))) return 'deny';
    }
    const isExact =
      !!callerUra && actors.includes(callerUra) && holders.includes(holderUra) && isAbout(provision, 'access');
    const covers = resource ? data.includes(resource) : provision.children('data').length === 0;
    if (type === 'permit' && inPeriod && isExact && covers && isPlain(consent, provision, now)) answer = 'permit';
  }
  return answer;
}

/** R4 has `scope`. STU3 has none, so there the category serves. */
function scopeCodings(consent: Element): Element[] {
  return select(consent, consent.children('scope').length > 0 ? 'scope.coding' : 'category.coding');
}

/** R4's provisions at any depth, or STU3's exceptions. */
function provisionsOf(parent: Element): Element[] {
  return [...parent.children('provision'), ...parent.children('except')].flatMap((found) => [
    found,
    ...provisionsOf(found),
  ]);
}

/** A permit with limits that we do not evaluate would be taken too widely, so it does not count. */
function isPlain(consent: Element, provision: Element, now: number): boolean {
  const limits = ['securityLabel', 'class', 'code', 'dataPeriod', 'modifierExtension'];
  const isLimited = (element: Element): boolean => limits.some((name) => element.children(name).length > 0);
  return [consent, ...consent.children('provision'), provision].every(
    (part) => !isLimited(part) && isInPeriod(part, now),
  );
}

function isAbout(provision: Element, action: string): boolean {
  return valuesAt(provision, 'action.coding.code').includes(action);
}

function uraOf(reference: Element): string | undefined {
  return valueAt(reference, 'identifier.system') === URA_SYSTEM ? valueAt(reference, 'identifier.value') : undefined;
}

/** Undefined when a bound is unreadable. A bound without a time includes its whole day, month or year in Dutch time. */
function isInPeriod(element: Element, now: number): boolean | undefined {
  const today = new Date(now).toLocaleDateString('sv', { timeZone: 'Europe/Amsterdam' });
  const compare = (bound: string | undefined): number => {
    if (bound === undefined) return 0;
    if (/^\d{4}(?:-\d\d){0,2}$/.test(bound)) return today.slice(0, bound.length).localeCompare(bound);
    return /^\d{4}-\d\d-\d\dT.*(?:Z|[+-]\d\d:\d\d)$/.test(bound) ? now - Date.parse(bound) : Number.NaN;
  };
  const [sinceStart, sinceEnd] = [compare(valueAt(element, 'period.start')), compare(valueAt(element, 'period.end'))];
  return Number.isNaN(sinceStart + sinceEnd) ? undefined : sinceStart >= 0 && sinceEnd <= 0;
}
