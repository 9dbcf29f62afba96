// Why a resource is restricted: a Consent or a label selects it, or it only exists to describe one that is.

import type { Permit, Restrictions } from '../authorize/permit.js';
import type { ConsentServer } from '../context/consents.js';
import type { Related } from '../context/related.js';
import { coversLabel } from '../fhir/consent/codes.js';
import { type ConsentRuling, evaluate } from '../fhir/consent/evaluate.js';
import { dataIn, isRestrictive } from '../fhir/consent/provisions.js';
import { namesOf } from '../fhir/consent/relations.js';
import { PRIVACY } from '../fhir/consent/scopes.js';
import { labelsOf } from '../fhir/consent/selectors.js';
import type { Element } from '../fhir/document/document.js';
import { ownerOf } from '../fhir/ownership/owner-of.js';
import { belongsTo } from '../fhir/ownership/patient.js';
import { keyOf, linksIn, type Reference } from '../fhir/references.js';
import { DESCRIBES, GoesWith, isJudgedApart, type Named } from './goes-with.js';

/** A Provenance of a Binary of a DocumentReference is two steps. */
const MAX_STEPS = 3;

export class Grounds {
  /** False when no look-up can find anything: the holder withholds no label, and the patient has no restriction. */
  readonly isInEffect: boolean;
  readonly hasConsents: boolean;
  readonly related: Related;
  readonly named: Named;
  readonly goesWith: GoesWith;
  private readonly hiddenConsents: ReadonlySet<string>;

  constructor(
    private readonly server: ConsentServer,
    private readonly permit: Permit,
    private readonly rules: Restrictions,
  ) {
    const restrictive = rules.consents.filter(isRestrictive);
    this.hasConsents = restrictive.length > 0;
    this.isInEffect = this.hasConsents || rules.labels.length > 0;
    this.related = rules.source.related(rules.consents, permit.patient);
    const forms = new Map(restrictive.flatMap(({ key, sources }) => sources.map((form) => [form, key])));
    const data = restrictive.flatMap(({ provisions }) => dataIn(provisions)).flatMap(({ key }) => key ?? []);
    // At a second server, the same id is another Consent.
    this.hiddenConsents = new Set(server.consentServer === server.fhirServer ? restrictive.map(({ key }) => key) : []);
    const keys = new Set([...this.hiddenConsents, ...forms.keys(), ...data]);
    this.named = { keys, records: [...keys].filter((key) => !key.startsWith('Binary/')), forms };
    this.goesWith = new GoesWith(permit, rules.source.reader, this.related, this.named, this.isInEffect);
  }

  /**
   * The Consent or label that withholds a resource, if any. `inEmergency` passes over what an emergency lifts. `via` has
   * the types of the resources that led to this one.
   */
  async of(resource: Element, inEmergency: boolean, via: readonly string[] = []): Promise<string | undefined> {
    if (this.isHiddenConsent(resource)) return keyOf(resource);
    if (!this.isInEffect && ![resource, ...resource.children('contained')].some(isJudgedApart)) return undefined;
    const { interaction, type } = this.permit.request;
    // What the caller creates is no part of the record that a date or an author was meant for.
    const isNew = interaction === 'create' && resource.resourceType === type && via.length === 0;
    const own = this.consentBehind(resource) ?? (await this.byRule(resource, inEmergency, isNew ? false : undefined));
    if (own) return own;
    if (via.length < MAX_STEPS) return this.ofOthers(resource, inEmergency, via, isNew);
    const holdsMore = resource.resourceType === 'Bundle' || resource.resources().some(isJudgedApart);
    return holdsMore ? 'a nesting too deep to judge' : undefined;
  }

  /** The restricting Consent of which it is the signed form, or which it describes at the second server. */
  private consentBehind(resource: Element): string | undefined {
    const { forms } = this.named;
    const signed = forms.size > 0 ? namesOf(resource).find((name) => forms.has(name)) : undefined;
    const targets = (DESCRIBES[resource.resourceType ?? ''] ?? []).flatMap((name) => resource.children(name));
    const links = targets.flatMap((one) => linksIn(one, this.server.addresses));
    return links.find((link) => this.isHiddenElsewhere(link))?.key ?? forms.get(signed ?? '');
  }

  /** The ground that it takes over from the resources that it goes with. */
  private async ofOthers(
    resource: Element,
    inEmergency: boolean,
    via: readonly string[],
    isNew: boolean,
  ): Promise<string | undefined> {
    const groundsOf = async (others: readonly Element[]): Promise<(string | undefined)[]> => {
      const grounds: (string | undefined)[] = [];
      for (const other of others)
        grounds.push(await this.of(other, inEmergency, [...via, resource.resourceType ?? '']));
      return grounds;
    };
    const described = await this.goesWith.describedBy(resource, via.length > 0);
    // A letter and the Bundle that it has attached would lead to each other.
    const isFromLetter = !via.every((one) => one in DESCRIBES) && resource.resourceType === 'Bundle';
    const letters = isFromLetter ? [] : await this.goesWith.lettersWith(resource);
    if (!described || !letters) return 'a server that cannot be searched for what it goes with';
    const named = isFromLetter ? [] : await this.goesWith.namedReferrersOf(resource);
    const inherited = (await groundsOf([...described, ...letters, ...named])).find(Boolean);
    if (inherited) return inherited;
    const referrers = await this.goesWith.referrersOf(resource);
    if (!referrers) return 'a server that cannot be searched for what refers to it';
    const grounds = await groundsOf(referrers);
    // A Specimen or a home may leave with any of its referrers that does.
    if (resource.resourceType !== 'Binary') return grounds.every(Boolean) ? grounds[0] : undefined;
    // A Binary is its documents' content. One that goes with no document is clinical data, without a date or an author.
    if (grounds.length > 0 || isNew) return grounds.find(Boolean);
    const standsAlone =
      described.every((other) => other.resourceType === 'Patient') && via.every((one) => one in DESCRIBES);
    const alone = standsAlone ? await this.byRule(resource, inEmergency, true) : undefined;
    return alone ?? (await groundsOf(await this.goesWith.formerlyIn(resource))).find(Boolean);
  }

  /** Whether a deny names this key, or a resource that refers to it. For what cannot be fetched, and so not be judged. */
  async isDenied(key: string): Promise<boolean> {
    const { consents, scopes } = this.rules;
    const counted = consents.filter((consent) => consent.scopes.some((scope) => scopes.includes(scope)));
    const provisions = counted.flatMap((consent) => consent.provisions);
    const denies = provisions.filter(({ type, applies }) => type === 'deny' && applies !== false);
    return dataIn(denies).some((data) => data.key === key) || (await this.related.referredKeys()).includes(key);
  }

  /** Whether it leads to a restricting Consent at the second server. */
  isHiddenElsewhere({ kind, key, base = '' }: Reference): boolean {
    const isThere = kind === 'foreign' && this.server.consentServer.addresses.below(base) === '';
    return isThere && this.rules.consents.some((consent) => consent.key === key && isRestrictive(consent));
  }

  /** Also when it is for another caller or no longer in force: it still shows what the patient withholds. */
  private isHiddenConsent(resource: Element): boolean {
    if (resource.resourceType !== 'Consent') return false;
    return this.hiddenConsents.has(keyOf(resource)) || this.rules.source.readings(resource).some(isRestrictive);
  }

  /** `asClinical` overrides what the resource's type says. */
  private async byRule(resource: Element, inEmergency: boolean, asClinical?: boolean): Promise<string | undefined> {
    const { consents, scopes, overruled, labels } = this.rules;
    const facts = await this.related.factsOf(keyOf(resource), resource);
    const isData = asClinical ?? facts.isClinical;
    // "Only this data" must still let the Patient and the data's Practitioner or Binary through.
    const holds = ({ type, provision }: ConsentRuling): boolean =>
      isData || (type === 'deny' && (provision.selectors.length > 0 || resource.resourceType === 'Patient'));
    const permitted: string[] = [];
    for (const scope of new Set([...scopes, PRIVACY])) {
      // An emergency lifts what the patient restricted. It does not widen a grant.
      const { permits, denies } = evaluate(
        consents,
        scope,
        { ...facts, isClinical: isData },
        inEmergency && scope === PRIVACY,
      );
      const standing = overruled.includes(scope)
        ? denies.filter(({ provision }) => provision.selectors.length > 0)
        : denies;
      const deny = scopes.includes(scope) ? standing.find(holds) : undefined;
      if (deny) return deny.by;
      for (const { provision } of permits)
        permitted.push(...provision.selectors.flatMap((selectors) => selectors.labels));
    }
    const held = inEmergency ? [] : labelsOf(resource).filter((code) => labels.some((one) => coversLabel(one, code)));
    const lifted = held.length > 0 && permitted.length > 0 && !(await this.isOthers(resource)) ? permitted : [];
    const label = held.find((code) => !lifted.includes(code));
    return label && `label ${label}`;
  }

  /** A patient's permit lifts no label of another patient's resource, which theirs may refer to. */
  private async isOthers(resource: Element): Promise<boolean> {
    const { patient } = this.permit;
    const owner = ownerOf(resource, this.server, []);
    if (owner.kind !== 'patient') return owner.kind === 'several';
    return !belongsTo(owner, patient && (await this.rules.source.person(patient)));
  }
}
