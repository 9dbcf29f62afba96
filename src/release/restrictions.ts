import type { Permit, Restrictions } from '../authorize/permit.js';
import type { ConsentServer } from '../context/consents.js';
import type { Element, FhirDocument } from '../fhir/document/document.js';
import { identifiersOf, tokenOf } from '../fhir/identifiers.js';
import { belongsTo, type Owner } from '../fhir/ownership/patient.js';
import { isSharedType } from '../fhir/ownership/rules.js';
import { keyOf, type Link, linksIn, readReference, versionedKeyOf, withVersion } from '../fhir/references.js';
import { sideBySide } from '../net/side-by-side.js';
import { unlessRefused } from '../upstream/lookup.js';
import { AnyCaller } from './any-caller.js';
import { isProvider, mayBeHidden } from './goes-with.js';
import { Grounds } from './grounds.js';
import { removeReferences } from './redact.js';

const MAX_LOOKED_UP = 2000;

/** Finds the restricted resources of one answer and the references to them, and notes them for the audit record. */
export class RestrictionCheck {
  /** The Consent or label, by `Type/id`. */
  readonly restricted = new Map<string, string>();
  readonly lifted = new Map<string, string>();
  readonly isInEffect: boolean;
  readonly forAnyone: AnyCaller;
  private readonly ofOthers = new Set<string>();
  private readonly broughtAlong = new Set<string>();
  private readonly grounds: Grounds;
  /** The identifiers of the restricted resources, by which others may refer to them. */
  private readonly identifiers = new Set<string>();

  constructor(
    private readonly server: ConsentServer,
    private readonly permit: Permit,
    private readonly rules: Restrictions,
    private readonly ownerOf: (resource: Element) => Promise<Owner>,
  ) {
    this.grounds = new Grounds(server, permit, rules);
    this.isInEffect = this.grounds.isInEffect;
    this.forAnyone = new AnyCaller(this.grounds, permit, rules);
  }

  async withholds(resource: Element): Promise<boolean> {
    const by = await this.grounds.of(resource, false);
    if (!by) return false;
    const remains = this.permit.isEmergency ? await this.grounds.of(resource, true) : by;
    (remains ? this.restricted : this.lifted).set(keyOf(resource), remains ?? by);
    this.broughtAlong.delete(keyOf(resource));
    if (await this.isOthers(resource)) this.ofOthers.add(keyOf(resource));
    // A Patient's BSN is how other resources name their subject, and the caller knows it.
    if (remains && resource.resourceType !== 'Patient')
      for (const one of identifiersOf(resource)) this.identifiers.add(tokenOf(one));
    return remains !== undefined;
  }

  /** What the record lists. The patient gets to read that, so it leaves out what is another's. */
  ofPatient(): Record<'restricted' | 'lifted', ReadonlyMap<string, string>> {
    const own = (grounds: Map<string, string>): Map<string, string> =>
      new Map([...grounds].filter(([key]) => !this.ofOthers.has(key)));
    return { restricted: own(this.restricted), lifted: own(this.lifted) };
  }

  private async isOthers(resource: Element): Promise<boolean> {
    const { patient } = this.permit;
    if (!patient) return false;
    const owner = await this.ownerOf(resource);
    return owner.kind === 'patient'
      ? !belongsTo(owner, await this.rules.source.person(patient))
      : owner.kind === 'several';
  }

  /** Whether only an emergency lets the caller see it. A change could then lift the restriction for good. */
  isLifted(key: string): boolean {
    return this.lifted.has(key);
  }

  /** Notes for the record what is left out only because a restricted resource brought it. References to it stay. */
  noteBroughtAlong(key: string, by: string): void {
    if (!this.restricted.has(key)) this.broughtAlong.add(key);
    this.restricted.set(key, by);
  }

  /** Fetches in batches what judging these will need. */
  expect(resources: readonly Element[]): Promise<void> {
    return this.grounds.related.prefetch(resources);
  }

  /** Whether the current version of a stored resource is restricted. */
  async withholdsStored(key: string): Promise<boolean> {
    const isDoubtful = this.isInEffect || mayBeHidden(readReference(key).type);
    const resource = isDoubtful ? await this.rules.source.reader.read(key) : undefined;
    return resource !== undefined && this.withholds(resource);
  }

  /** The restricted resources that these refer to, by key or by identifier. `local` are those of them that are stored here. */
  async targetsIn(resources: readonly Element[], local = resources): Promise<Set<string>> {
    if (!this.isInEffect && this.restricted.size === 0) return new Set();
    const targets = new Set<string>();
    const doubtful = new Set<string>();
    const told = new Set<string>();
    const pinned = new Set<string>();
    const elsewhere = new Set<string>();
    // A reference with only an identifier may stand for any of these.
    const known = [...this.grounds.named.records, ...(await this.grounds.related.referredKeys())];
    for (const resource of resources) {
      for (const link of linksIn(resource, this.server.addresses)) {
        targets.add(link.key);
        if (tells(resource, link)) told.add(link.key);
        if (this.grounds.isHiddenElsewhere(link)) elsewhere.add(link.key);
        if (link.version && this.isInEffect && this.toLookUp(resource, link).length > 0) pinned.add(withVersion(link));
        if (this.isInEffect)
          for (const key of link.kind === 'identifier' ? known : this.toLookUp(resource, link)) doubtful.add(key);
      }
    }
    // A version that leaves beside the reference has been judged. It shows that only another version is restricted.
    for (const resource of local) pinned.delete(versionedKeyOf(resource));
    const leaving = new Set(local.map(keyOf));
    const isRestricted = (key: string): boolean =>
      this.restricted.has(key) && !this.broughtAlong.has(key) && !leaving.has(key);
    const keys = [...doubtful].filter((key) => !isRestricted(key));
    // Past the bound nothing is known, so those references go.
    const unknown = keys.splice(MAX_LOOKED_UP);
    const stored = await this.grounds.related.readAll(keys);
    await this.expect(stored);
    for (const resource of stored) await this.withholds(resource);
    const found = new Set(stored.map(keyOf));
    const missing = keys.filter((key) => targets.has(key) && !found.has(key));
    const isGone = await sideBySide(missing, (key) => this.withholdsMissing(key, told.has(key)));
    return new Set([
      ...unknown,
      ...elsewhere,
      ...(await this.restrictedVersions([...pinned])),
      ...missing.filter((_, index) => isGone[index]),
      ...[...targets].filter((one) => isRestricted(one) || this.identifiers.has(one)),
    ]);
  }

  /** Removes the references to restricted resources, and to the entries with these `fullUrls`. Returns whether there were any. */
  async redact(
    document: FhirDocument,
    resources: readonly Element[],
    fullUrls: readonly string[] = [],
    local = resources,
  ): Promise<boolean> {
    const keys = new Set([...(await this.targetsIn(resources, local)), ...fullUrls.filter(Boolean)]);
    return keys.size > 0 && resources.filter((resource) => removeReferences(document, resource, keys)).length > 0;
  }

  /** An old version may have had a label that the current one lacks. One that the server refuses to give is in doubt. */
  private async restrictedVersions(keys: string[]): Promise<string[]> {
    const unknown = keys.splice(MAX_LOOKED_UP);
    const isEmergency = this.permit.isEmergency ?? false;
    const stored = new Map((await this.grounds.related.readAll(keys)).map((one) => [versionedKeyOf(one), one]));
    const isRestricted = async (key: string): Promise<boolean> => {
      if (!this.server.types.has(readReference(key).type ?? '')) return false;
      const version = stored.get(key) ?? (await this.rules.source.reader.readVersion(key));
      return version !== undefined && (await this.grounds.of(version, isEmergency)) !== undefined;
    };
    const found = await sideBySide(keys, (key) =>
      isRestricted(key).catch((error) => unlessRefused(error) ?? !isEmergency),
    );
    return [...unknown, ...keys.filter((_, index) => found[index])];
  }

  /** Of a target that is deleted or cannot be read, a reference may still tell what a Consent or a label withholds. */
  private async withholdsMissing(key: string, isTold: boolean): Promise<boolean> {
    const { reader } = this.rules.source;
    if (!this.permit.isEmergency && (await this.grounds.isDenied(key))) return true;
    if (!isTold && reader.refused.get(key) !== 'doubt') return false;
    if (reader.refused.has(key))
      return !this.permit.isEmergency && !isSharedType(this.server.types, readReference(key).type);
    const last = await reader.readLast(key).catch(unlessRefused);
    return last !== undefined && this.withholds(last);
  }

  /**
   * For a patient with a restriction, each target is looked up. A label of the holder's costs every patient that, so
   * there it takes a reference that tells something of its target. A bare one does not, and reads as absent.
   */
  private toLookUp(resource: Element, link: Link): readonly string[] {
    const { kind, key, type } = link;
    // A Binary is too large to fetch for less.
    const isDoubtful = (tells(resource, link) || (this.grounds.hasConsents && type !== 'Binary')) && !isProvider(key);
    return this.grounds.named.keys.has(key) || (isDoubtful && kind === 'local') ? [key] : [];
  }
}

/** A section's title and narrative tell what its entries say. */
function tells({ resourceType }: Element, { element }: Link): boolean {
  return resourceType === 'Composition' || element.children('display').length > 0;
}
