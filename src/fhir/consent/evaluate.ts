// The one evaluator of Consents: for grants, for `local_consent` and for restrictions.

import { allOf, type Match } from '../match.js';
import type { AccessConsent, Provision } from './provisions.js';
import { PRIVACY } from './scopes.js';
import { type ResourceFacts, type Selectors, selects } from './selectors.js';

/** What one provision says about some data. */
export interface ConsentRuling {
  /** `Consent/id`. */
  readonly by: string;
  /**
   * - `rest`: the data falls outside a permit that means "only this".
   * - `exempt`: a permit takes the data out of the deny around it, and opens nothing else.
   */
  readonly type: 'permit' | 'deny' | 'rest' | 'exempt';
  readonly provision: Provision;
}

export interface ScopeRulings {
  readonly permits: readonly ConsentRuling[];
  /** Those that no permit overrules. */
  readonly denies: readonly ConsentRuling[];
}

/**
 * What the Consents of one scope say about a resource. Without one, they are asked about the data that they treat best:
 * then a deny is one of the whole record, and a permit may be for a part. `wholeOnly` passes over partial restrictions.
 */
export function evaluate(
  consents: readonly AccessConsent[],
  scope: string,
  facts?: ResourceFacts,
  wholeOnly = !facts,
): ScopeRulings {
  const rulingsOf = (provision: Provision, by: string): ConsentRuling[] => {
    const { type, applies, selectors, isLimit } = provision;
    const inner = provision.exceptions.flatMap((exception) => rulingsOf(exception, by));
    const [permits, denies] = [ofType(inner, 'permit'), ofType(inner, 'deny')];
    const matchWith = (asDeny: (one: Selectors) => boolean): Match =>
      allOf([
        applies,
        ...selectors.map((one) => (facts ? selects(one, facts, asDeny(one)) : !one.isUnknown || undefined)),
      ]);
    const match = matchWith(() => type === 'deny');
    if (type === 'deny') {
      const isLifted = permits.length > 0 || ofType(inner, 'exempt').length > 0;
      if (match !== false && !isLifted && !(wholeOnly && selectors.length > 0))
        return [{ by, type, provision }, ...denies];
    }
    if (denies.length > 0) return denies;
    if (type === 'permit' && match) return [{ by, type, provision }, ...permits];
    if (permits.length > 0) return permits;
    if (type === 'permit' && selectors.some(({ areDenied }) => areDenied) && matchWith(({ areDenied }) => areDenied))
      return [{ by, type: 'exempt', provision }];
    return isLimit && applies !== false && !wholeOnly ? [{ by, type: 'rest', provision }] : inner;
  };
  const rulings = consents.flatMap(({ key, scopes, root, isObjectionOnly }) =>
    (scopes.includes(scope) ? rulingsOf(root, key) : []).filter(
      ({ type }) => type !== 'exempt' && !(type === 'permit' && isObjectionOnly),
    ),
  );
  const permits = ofType(rulings, 'permit');
  const overrules = scope === PRIVACY ? isMoreSpecific : addsToLimit;
  return {
    permits,
    denies: rulings.filter(
      (ruling) => ruling.type !== 'permit' && !permits.some((permit) => overrules(permit, ruling)),
    ),
  };
}

/** `context.local_consent`: per scope, what holds for the patient's record. Partial restrictions are enforced apart. */
export function answersByScope(consents: readonly AccessConsent[]): Record<string, 'permit' | 'deny'> {
  const answers = new Map<string, 'permit' | 'deny'>();
  for (const scope of new Set(consents.flatMap(({ scopes }) => scopes))) {
    const { permits, denies } = evaluate(consents, scope);
    if (denies.length > 0) answers.set(scope, 'deny');
    else if (permits.some(({ provision }) => provision.isExplicit && !namesData(provision)))
      answers.set(scope, 'permit');
  }
  return Object.fromEntries(answers);
}

/** A grant is an explicit permit that names data. */
export function isGrant({ provision }: ConsentRuling): boolean {
  return provision.isExplicit && namesData(provision);
}

/** The guide's order among privacy Consents. A permit must be as specific in both caller and data, and more so in one. */
function isMoreSpecific({ provision: permit }: ConsentRuling, { type, provision: deny }: ConsentRuling): boolean {
  // A label or a period names nothing. But "only 2021" and "only 2022" are no objections to each other, and add up.
  const narrowness = (provision: Provision): number =>
    Math.max(dataRank(provision), Math.min(1, provision.selectors.length));
  const dataLead = type === 'rest' ? narrowness(permit) : dataRank(permit) - narrowness(deny);
  const lead = [permit.recipientRank - deny.recipientRank, dataLead];
  return lead.every((one) => one >= 0) && lead.some((one) => one > 0);
}

/** In any other scope a deny always wins, and permits add up. */
function addsToLimit(permit: ConsentRuling, { type }: ConsentRuling): boolean {
  return type === 'rest' && permit.provision.isExplicit;
}

/** A named resource is more specific than a named context or author. */
function dataRank({ type, selectors }: Provision): number {
  const meanings = selectors.flatMap(({ data }) => data.map(({ meaning }) => meaning));
  if (meanings.length === 0) return 0;
  // One more item must not weaken a deny, nor strengthen a permit.
  const isNamed = type === 'deny' ? meanings.includes('instance') : meanings.every((meaning) => meaning === 'instance');
  return isNamed ? 3 : 2;
}

function namesData(provision: Provision): boolean {
  return dataRank(provision) > 0;
}

function ofType(rulings: readonly ConsentRuling[], type: ConsentRuling['type']): ConsentRuling[] {
  return rulings.filter((ruling) => ruling.type === type);
}
