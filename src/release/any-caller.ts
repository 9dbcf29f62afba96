// What a patient withholds from anyone. A caller who may see such a resource must not change it so that others may too.

import type { Permit, Restrictions } from '../authorize/permit.js';
import { coversLabel } from '../fhir/consent/codes.js';
import { type AccessConsent, dataIn, goesByLinks, type Provision } from '../fhir/consent/provisions.js';
import { PRIVACY } from '../fhir/consent/scopes.js';
import { labelsOf, type Selectors, selects } from '../fhir/consent/selectors.js';
import type { Element } from '../fhir/document/document.js';
import { isOwnedThroughReferrers } from '../fhir/ownership/rules.js';
import { keyOf, linksIn } from '../fhir/references.js';
import { typesHolding } from '../fhir/structure/definitions.js';
import { versionsOf } from '../upstream/versions.js';
import type { Grounds } from './grounds.js';

/** How a deny finds a resource. */
export type DeniedBy = 'links' | 'labels' | 'name' | 'other';

export class AnyCaller {
  constructor(
    private readonly grounds: Grounds,
    private readonly permit: Permit,
    private readonly rules: Restrictions,
  ) {}

  /** Whether a permit opens what is made within the resource that it names, so that a new link could open more. */
  get followsLinks(): boolean {
    const provisions = this.rules.consents.flatMap((consent) => consent.provisions);
    return goesByLinks(dataIn(provisions.filter(({ type }) => type === 'permit')));
  }

  /** Empty when the resource is withheld from no one. */
  async deniedBy(resource: Element): Promise<Set<DeniedBy>> {
    const ways = await this.waysTo(resource);
    const described = await this.grounds.goesWith.describedBy(resource);
    if (!described) ways.add('links');
    for (const other of described ?? []) if ((await this.waysTo(other)).size > 0) ways.add('links');
    return ways;
  }

  /** Whether it is a Specimen or a home that names no patient, and goes with a resource that is withheld. */
  async goesWithReferrers(current: Element): Promise<boolean> {
    const isTold = current.resourceType === 'Binary' || !isOwnedThroughReferrers(current.resourceType);
    if (isTold || !this.grounds.isInEffect) return false;
    for (const referrer of (await this.grounds.goesWith.referrersOf(current)) ?? [])
      if ((await this.deniedBy(referrer)).size > 0) return true;
    return false;
  }

  /** Whether a version of it that is withheld has a Binary, which is found through this resource. */
  async guardsContent(current: Element): Promise<boolean> {
    const { reader } = this.rules.source;
    const holding = typesHolding(reader.server.version, 'Attachment');
    if (!this.grounds.isInEffect || !holding.has(current.resourceType ?? '')) return false;
    for (const version of (await versionsOf(reader, current)) ?? [current]) {
      if (!linksIn(version).some(({ type }) => type === 'Binary')) continue;
      if ((await this.deniedBy(version)).size > 0 || (await this.grounds.of(version, false))) return true;
    }
    return false;
  }

  private async waysTo(resource: Element): Promise<Set<DeniedBy>> {
    const { labels, source } = this.rules;
    const consents = this.rules.consents.map(forAnyCaller);
    const provisions = consents.flatMap((consent) => consent.provisions);
    const facts = await source.related(consents, this.permit.patient).factsOf(keyOf(resource), resource);
    const maySelect = (one: Selectors): boolean => selects(one, facts, true) !== false;
    const partial = provisions.filter(({ type, selectors }) => type === 'deny' && selectors.length > 0);
    const holding = partial.flatMap(({ selectors }) => (selectors.every(maySelect) ? selectors : []));
    const ways = new Set<DeniedBy>(holding.map(({ labels }) => (labels.length > 0 ? 'labels' : 'other')));
    if (holding.some(({ data }) => data.some(({ key }) => key === facts.key))) ways.add('name');
    // Its links may carry a deny to a resource with a label or a date that it lacks itself.
    const isLinked = (one: Selectors): boolean =>
      goesByLinks(one.data) && maySelect({ ...one, labels: [], periods: [] });
    if (partial.some(({ selectors }) => selectors.some(isLinked))) ways.add('links');
    // A handover withholds nothing from others, but it may open a Binary once the letters that keep it closed are gone.
    const hasContent = linksIn(resource).some(({ type }) => type === 'Binary' || type === 'Specimen');
    const limits = consents.flatMap(({ scopes, provisions }) =>
      provisions.flatMap((one) => limitsIn(one, hasContent || scopes.includes(PRIVACY))),
    );
    const isWithin = ({ selectors }: Provision): boolean => selectors.every((one) => selects(one, facts, false));
    // Permits may add up, but whether they do depends on the caller.
    if (facts.isClinical && !limits.every(isWithin)) ways.add('other');
    if (labelsOf(resource).some((code) => labels.some((one) => coversLabel(one, code)))) ways.add('labels');
    return ways;
  }
}

/** With the provisions that are in force, each as if it were for this caller. */
function forAnyCaller(consent: AccessConsent): AccessConsent {
  const inForce = consent.provisions.filter((provision) => provision.inForce !== false);
  return { ...consent, provisions: inForce.map((provision) => ({ ...provision, applies: true })) };
}

/** The permits that mean "only this": by themselves, or as exceptions to a deny of the whole record. */
function limitsIn(provision: Provision, withExceptions: boolean): readonly Provision[] {
  if (provision.isLimit) return [provision];
  return withExceptions && provision.type === 'deny' && provision.selectors.length === 0 ? permitsUnder(provision) : [];
}

function permitsUnder({ exceptions }: Provision): Provision[] {
  return exceptions
    .filter(({ inForce }) => inForce !== false)
    .flatMap((one) => (one.type === undefined ? permitsUnder(one) : one.type === 'permit' ? one : []));
}
