// The resources that another one goes with: what it describes, copies or is attached to. grounds.ts judges it by those.

import type { Permit } from '../authorize/permit.js';
import type { Related } from '../context/related.js';
import type { Element } from '../fhir/document/document.js';
import { identifiersOf, tokenOf } from '../fhir/identifiers.js';
import { ownerOf } from '../fhir/ownership/owner-of.js';
import { isOwnedThroughReferrers, isSearchableData } from '../fhir/ownership/rules.js';
import { isLocal, keyOf, type Link, linksIn, localKeysIn, withVersion } from '../fhir/references.js';
import type { Reader } from '../upstream/reader.js';

/** The elements by which a resource names the ones that it only exists to describe. */
export const DESCRIBES: Readonly<Record<string, readonly string[]>> = {
  Provenance: ['target'],
  AuditEvent: ['entity'],
  Binary: ['securityContext'],
};

/** An answer refers to many of these by name. They are looked up only when a Consent names one. */
export function isProvider(key: string): boolean {
  return /^(?:Patient|Practitioner|PractitionerRole|Organization|HealthcareService|Endpoint)\//.test(key);
}

/** Any Consent may be hidden, also for a patient with no restriction in force, and so may what describes one. */
export function mayBeHidden(type: string | undefined): boolean {
  return type === 'Consent' || type === 'Provenance' || type === 'AuditEvent';
}

/** What a patient's restricting Consents name. */
export interface Named {
  /** Of those Consents, of their signed forms and of their data. */
  readonly keys: ReadonlySet<string>;
  /** The same without Binaries, which are too large to fetch unless something refers to them. */
  readonly records: readonly string[];
  /** The Consent of each signed form, which says in words what the Consent withholds. */
  readonly forms: ReadonlyMap<string, string>;
}

export class GoesWith {
  /** Unless `isInEffect`, only a Consent can be restricted. */
  constructor(
    private readonly permit: Permit,
    private readonly reader: Reader,
    private readonly related: Related,
    private readonly named: Named,
    private readonly isInEffect: boolean,
  ) {}

  /** What it only exists to describe, or holds a copy of. Undefined when that cannot be told. */
  async describedBy(resource: Element, isOriginal = true): Promise<Element[] | undefined> {
    const { resourceType = '' } = resource;
    const mayBeRestricted = (key: string): boolean => this.isInEffect || key.startsWith('Consent/');
    if (isContainer(resource)) {
      // A copy may be older than the label on its original.
      const copies = unpacked(resource);
      const originals = copies
        .map(keyOf)
        .filter((key) => this.named.keys.has(key) || (!isProvider(key) && mayBeRestricted(key)));
      return (await this.originalsOf(copies))?.concat(copies, await this.related.readAllLast(originals));
    }
    const linksAt = (names: readonly string[]): Link[] =>
      names
        .flatMap((name) => resource.children(name))
        .flatMap((element) => linksIn(element, this.reader.server.addresses).filter(isLocal));
    // A document's Binary is too large to fetch unless a Consent names it.
    const attached =
      resourceType === 'DocumentReference' ? linksAt(['content']).filter(({ key }) => this.named.keys.has(key)) : [];
    const targets = [...attached, ...linksAt(DESCRIBES[resourceType] ?? []).filter(({ key }) => mayBeRestricted(key))];
    const keys = new Set(targets.flatMap((target) => [target.key, withVersion(target)]));
    const described = await this.related.readAllLast([...keys]);
    await this.related.prefetch(described);
    // A summary is made for the occasion, and may give its entries new ids.
    const isMade = this.permit.request.operation === 'summary' && !isOriginal;
    const contained = resource.children('contained');
    const originals = await this.originalsOf([...contained, ...(isMade ? [resource] : [])]);
    return originals?.concat(described, contained.filter(isJudgedApart));
  }

  /** A copy may have lost its id, and still show by an identifier which of the patient's resources it is. */
  private async originalsOf(all: readonly Element[]): Promise<Element[] | undefined> {
    const copies = all.filter((copy) => !isProvider(keyOf(copy)) && identifiersOf(copy).length > 0);
    if (copies.length === 0 || !this.isInEffect) return [];
    const ids = await this.related.ids();
    const stored = await this.related.readAllLast(this.named.records);
    for (const type of new Set(copies.map(({ resourceType = '' }) => resourceType))) {
      if (ids.length === 0 || !isSearchableData(this.reader.server.types, type)) continue;
      const found = await this.reader.searchOfPatient(type, ids);
      if (!found) return undefined;
      stored.push(...found);
    }
    const copied = new Set(copies.flatMap(identifiersOf).map(tokenOf));
    const own = new Set(copies.flatMap((copy) => (copy.name === 'contained' ? [] : keyOf(copy))));
    return stored.filter((one) => !own.has(keyOf(one)) && identifiersOf(one).some((id) => copied.has(tokenOf(id))));
  }

  /** What a Consent names takes along each Binary or Bundle that it links to in any way, also once it is deleted. */
  async namedReferrersOf(resource: Element): Promise<Element[]> {
    if (resource.resourceType !== 'Binary' && resource.resourceType !== 'Bundle') return [];
    const named = await this.related.readAllLast(this.named.records.filter((key) => !key.startsWith('Consent/')));
    return named.filter((other) => localKeysIn(other, this.reader.server.addresses).includes(keyOf(resource)));
  }

  /** The letters, reports and the like whose content is this stored Bundle. Undefined when that cannot be told. */
  async lettersWith(resource: Element): Promise<Element[] | undefined> {
    const isDoubtful = resource.resourceType === 'Bundle' && this.isInEffect && this.permit.patient;
    return isDoubtful ? (await this.related.attachmentsOf(resource)).inAnyType() : [];
  }

  /** The resources that a Binary belongs to, or a Specimen or a home that names no patient. Undefined when that cannot be told. */
  async referrersOf(resource: Element): Promise<Element[] | undefined> {
    if (!this.permit.patient || !isOwnedThroughReferrers(resource.resourceType)) return [];
    if (resource.resourceType !== 'Binary')
      return ownerOf(resource, this.reader.server, []).kind === 'unnamed'
        ? this.reader.referrers.of(resource, await this.related.ids())
        : [];
    const attaches = (other: Element): boolean =>
      linksIn(other, this.reader.server.addresses).some(
        (link) => isLocal(link) && link.key === keyOf(resource) && link.element.children('url').length > 0,
      );
    const named = await this.related.readAll(this.named.records);
    return (await (await this.related.attachmentsOf(resource)).current())?.concat(named.filter(attaches));
  }

  /** The letters and reports of which an old version had this Binary attached. */
  async formerlyIn(binary: Element): Promise<Element[]> {
    if (!this.permit.patient) return [];
    const attachments = await this.related.attachmentsOf(binary);
    const signed = [...this.named.forms.values()];
    const named = this.named.records.filter((key) => !key.startsWith('Consent/') || signed.includes(key));
    const found = await attachments.earlier(await this.related.readAllLast(named));
    await this.related.prefetch(found);
    return found;
  }
}

function isContainer({ resourceType }: Element): boolean {
  return resourceType === 'Bundle' || resourceType === 'Parameters';
}

/** Whether a contained resource is judged as a stored one is. The selectors see only those that are clinical data. */
export function isJudgedApart(resource: Element): boolean {
  return mayBeHidden(resource.resourceType) || isContainer(resource);
}

/** What a Bundle or Parameters holds, also within others of those. */
function unpacked(container: Element): Element[] {
  return container.resources().flatMap((inner) => (isContainer(inner) ? unpacked(inner) : inner));
}
