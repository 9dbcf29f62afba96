import type { Permit, Restrictions } from '../authorize/permit.js';
import { isOwnedThroughReferrers, type Server } from '../context/stored-resources.js';
import { type ConsentRuling, evaluate } from '../fhir/consent/evaluate.js';
import { dataIn, isAccessRule, isRestrictive, PRIVACY, readConsent } from '../fhir/consent/provisions.js';
import { labelsOf } from '../fhir/consent/selectors.js';
import type { Element, FhirDocument } from '../fhir/document/document.js';
import { ownerOf } from '../fhir/ownership/owner-of.js';
import { keyOf, linkOf, localKey, localKeysIn } from '../fhir/references.js';
import { identifiersOf, pointersIn, removeReferences } from './redact.js';

/** The elements by which a resource names the ones that it only exists to describe. */
const DESCRIBES: Readonly<Record<string, readonly string[]>> = {
  Provenance: ['target'],
  AuditEvent: ['entity'],
  Binary: ['securityContext'],
};
/** A Provenance of a Binary of a DocumentReference is two steps. */
const MAX_STEPS = 3;
const MAX_LOOKED_UP = 2000;
/** An answer refers to many of these by name. They are looked up only when a Consent names one. */
const PROVIDERS = /^(?:Patient|Practitioner|PractitionerRole|Organization|HealthcareService|Endpoint)\//;

/** Applies the patient's Consents and the holder's labels to the resources of one answer, and notes what it finds. */
export class RestrictionCheck {
  /** For the audit record: the Consent or label, by `Type/id`. */
  readonly restricted = new Map<string, string>();
  readonly lifted = new Map<string, string>();
  /** False when no look-up can find anything: the holder withholds no label, and the patient has no restriction. */
  readonly isInEffect: boolean;
  /** The keys of the restricting Consents, of their signed forms and of the data that they name. */
  private readonly named: ReadonlySet<string>;
  /** Those of them that are small enough to fetch on the off chance. */
  private readonly namedRecords: string[];
  /** The Consent of each signed form, which says in words what the Consent withholds. */
  private readonly forms: ReadonlyMap<string, string>;
  /** Those of the resources that were found to be restricted. */
  private readonly identifiers = new Set<string>();

  constructor(
    private readonly server: Server,
    private readonly permit: Permit,
    private readonly rules: Restrictions,
  ) {
    const restrictive = rules.consents.filter(isRestrictive);
    this.isInEffect = rules.labels.length > 0 || restrictive.length > 0;
    this.forms = new Map(restrictive.flatMap(({ key, sources }) => sources.map((form) => [form, key])));
    const data = restrictive.flatMap(({ provisions }) => dataIn(provisions)).flatMap(({ key }) => key ?? []);
    this.named = new Set([...restrictive.map(({ key }) => key), ...this.forms.keys(), ...data]);
    this.namedRecords = [...this.named].filter((key) => !key.startsWith('Binary/'));
  }

  async withholds(resource: Element): Promise<boolean> {
    const by = await this.ground(resource, false);
    if (!by) return false;
    const remains = this.permit.isEmergency ? await this.ground(resource, true) : by;
    (remains ? this.restricted : this.lifted).set(keyOf(resource), remains ?? by);
    // A Patient's BSN is how other resources name their subject, and the caller knows it.
    if (remains && resource.resourceType !== 'Patient')
      for (const one of identifiersOf(resource)) this.identifiers.add(one);
    return remains !== undefined;
  }

  /** Takes note of an answer's resources, and fetches in batches what judging them will need. */
  async expect(resources: readonly Element[]): Promise<void> {
    if (!this.isInEffect) return;
    const { source, consents } = this.rules;
    const isCurrent = !this.permit.request.interaction.startsWith('history');
    if (isCurrent) for (const resource of resources) source.resources.add(resource);
    await source.prefetch(resources, consents);
  }

  /** Whether the current version of a stored resource is restricted. Its older versions then are too. */
  async withholdsStored(key: string): Promise<boolean> {
    const resource = this.isInEffect ? await this.rules.source.resources.read(key) : undefined;
    return resource !== undefined && this.withholds(resource);
  }

  /** The restricted resources that these refer to, by key or by identifier. */
  async targetsIn(resources: readonly Element[]): Promise<Set<string>> {
    if (!this.isInEffect && this.restricted.size === 0) return new Set();
    const targets = new Set<string>();
    const doubtful = new Set<string>();
    for (const resource of resources) {
      for (const { element, target } of pointersIn(resource)) {
        targets.add(target);
        if (this.isInEffect) for (const key of this.toLookUp(resource, element, target)) doubtful.add(key);
      }
    }
    const keys = [...doubtful].filter((key) => !this.restricted.has(key));
    // Past the bound nothing is known, so those references go.
    const unknown = keys.splice(MAX_LOOKED_UP);
    const stored = await this.read(keys);
    await this.rules.source.prefetch(stored, this.rules.consents);
    for (const resource of stored) await this.withholds(resource);
    return new Set([
      ...unknown,
      ...[...targets].filter((one) => this.restricted.has(one) || this.identifiers.has(one)),
    ]);
  }

  /** Removes the references to restricted resources, and to the entries with these `fullUrls`. Returns whether there were any. */
  async redact(
    document: FhirDocument,
    resources: readonly Element[],
    fullUrls: readonly string[] = [],
  ): Promise<boolean> {
    const keys = new Set([...(await this.targetsIn(resources)), ...fullUrls.filter(Boolean)]);
    return keys.size > 0 && resources.filter((resource) => removeReferences(document, resource, keys)).length > 0;
  }

  /**
   * A target is looked up if a Consent names it, or if the reference tells something of it. A bare reference does not,
   * and reads as absent. One with only an identifier may stand for any of the resources that a Consent names.
   */
  private toLookUp({ resourceType }: Element, reference: Element, target: string): string[] {
    const url = linkOf(reference);
    if (url === undefined) return this.namedRecords;
    // A section's title and narrative tell what its entries say.
    const tells =
      (resourceType === 'Composition' || reference.children('display').length > 0) && !PROVIDERS.test(target);
    return this.named.has(target) || (tells && localKey(url, this.server.addresses)) ? [target] : [];
  }

  /** The Consent or label that withholds a resource, or what it describes. `inEmergency` passes over what one lifts. */
  private async ground(resource: Element, inEmergency: boolean, steps = 0): Promise<string | undefined> {
    const { source } = this.rules;
    // Also when it is for another caller or no longer in force: it still shows what the patient withholds.
    if (isAccessRule(resource) && isRestrictive(readConsent(resource, source.requester, this.server.addresses)))
      return keyOf(resource);
    if (!this.isInEffect) return undefined;
    const own = this.forms.get(keyOf(resource)) ?? (await this.ownGround(resource, inEmergency));
    if (own || steps === MAX_STEPS) return own;

    const groundsOf = async (others: readonly Element[]): Promise<(string | undefined)[]> => {
      const grounds: (string | undefined)[] = [];
      for (const other of others) grounds.push(await this.ground(other, inEmergency, steps + 1));
      return grounds;
    };
    const described = (await groundsOf(await this.describedBy(resource))).find(Boolean);
    if (described || !this.permit.patient || !isOwnedThroughReferrers(resource.resourceType)) return described;
    if (resource.resourceType !== 'Binary' && ownerOf(resource, this.server, []).kind !== 'unnamed') return undefined;
    // A Binary is its documents' content. A Specimen or a home may leave with any of its referrers that does.
    const grounds = await groundsOf(await this.referrersOf(resource));
    return resource.resourceType === 'Binary' || grounds.every(Boolean) ? grounds.find(Boolean) : undefined;
  }

  private async ownGround(resource: Element, inEmergency: boolean): Promise<string | undefined> {
    const { consents, scopes, labels, source } = this.rules;
    const facts = await source.factsOf(keyOf(resource), resource, consents);
    // What the caller creates is no part of the record that a date or an author was meant for.
    const isClinical = facts.isClinical && this.permit.request.interaction !== 'create';
    // "Only this data" must still let the Patient and the data's Practitioner or Binary through.
    const holds = ({ type, provision }: ConsentRuling): boolean =>
      isClinical || (type === 'deny' && (provision.selectors.length > 0 || resource.resourceType === 'Patient'));
    const permitted: string[] = [];
    for (const scope of new Set([...scopes, PRIVACY])) {
      // An emergency lifts what the patient restricted. It does not widen a grant.
      const { permits, denies } = evaluate(consents, scope, { ...facts, isClinical }, inEmergency && scope === PRIVACY);
      const deny = scopes.includes(scope) ? denies.find(holds) : undefined;
      if (deny) return deny.by;
      for (const { provision } of permits)
        permitted.push(...provision.selectors.flatMap((selectors) => selectors.labels));
    }
    const label = inEmergency
      ? undefined
      : labelsOf(resource).find((code) => labels.includes(code) && !permitted.includes(code));
    return label && `label ${label}`;
  }

  private async describedBy(resource: Element): Promise<Element[]> {
    const { resourceType = '' } = resource;
    const isDoubtful = (key: string): boolean => this.named.has(key) || !PROVIDERS.test(key);
    if (resourceType === 'Bundle' || resourceType === 'Parameters') {
      // A copy may be older than the label on its original.
      const copies = resource.resources();
      return [...copies, ...(await this.read(copies.map(keyOf).filter(isDoubtful)))];
    }
    const keysIn = (names: readonly string[]): string[] =>
      names
        .flatMap((name) => resource.children(name))
        .flatMap((element) => localKeysIn(element, this.server.addresses));
    // A document's Binary is too large to fetch unless a Consent names it.
    if (resourceType === 'DocumentReference')
      return this.read(keysIn(['content']).filter((key) => this.named.has(key)));
    return this.read(keysIn(DESCRIBES[resourceType] ?? []).filter(isDoubtful));
  }

  /** A server cannot search by the attachment of a report or an image, so of those only the named ones are found. */
  private async referrersOf(resource: Element): Promise<Element[]> {
    const named = resource.resourceType === 'Binary' ? await this.read(this.namedRecords) : [];
    return [
      ...(await this.rules.source.resources.referrersOf(resource)),
      ...named.filter((other) => localKeysIn(other, this.server.addresses).includes(keyOf(resource))),
    ];
  }

  /** Those that exist. */
  private async read(keys: readonly string[]): Promise<Element[]> {
    const { resources } = this.rules.source;
    await resources.readAll(keys);
    return (await Promise.all(keys.map((key) => resources.read(key)))).flatMap((resource) => resource ?? []);
  }
}
