import { PatientConflict } from '../context/patients.js';
import type { Addresses } from '../fhir/addresses.js';
import { type Element, valueAt } from '../fhir/document/document.js';
import { BSN_SYSTEM } from '../fhir/identifiers.js';
import { indexEntries, ownerOf, type Place } from '../fhir/ownership/owner-of.js';
import {
  NOBODY,
  type Owner,
  type PatientKey,
  patientOwner,
  SEVERAL,
  together,
  UNNAMED,
  UNTOLD,
} from '../fhir/ownership/patient.js';
import { isOwnedThroughReferrers, isSharedType } from '../fhir/ownership/rules.js';
import type { Reference } from '../fhir/references.js';
import { isLocal, isUrn, keyOf, linksIn, localKeysIn, readReference, versionedKeyOf } from '../fhir/references.js';
import { keyOfEntry } from '../fhir/request/bundle-entry.js';
import type { RequestScope } from './request-scope.js';

/** A Provenance of a Binary of a DocumentReference is two steps. */
const MAX_STEPS = 3;
/** For one resource, so that it is judged the same alone and among others. */
const MAX_TARGETS = 1000;

interface Where extends Pick<Place, 'fullUrl' | 'anonymous'> {
  readonly skipsReferrers?: boolean;
  /** Whom the request is about, for a server at which referrers are found only among one patient's resources. */
  readonly patient?: PatientKey | undefined;
  /** Set when it is a caller's, and not stored yet. */
  readonly isWritten?: boolean;
  /** Set when the resource may be an older version. */
  readonly mayBeOld?: boolean;
}

/**
 * Tells whose resources are. It follows a Provenance or Binary to its targets: in `bundle` if there, else at the server.
 * A Binary, Specimen or home that names no one is the patient's whose resources refer to it, if they are all one's.
 */
export class Owners {
  private readonly entries: Place['entries'];
  private readonly followed = new Map<string, Promise<Owner>>();
  private local: Map<string | undefined, Element> | undefined;
  private referring: Map<string, Element[]> | undefined;

  constructor(
    private readonly scope: RequestScope,
    private readonly bundle?: Element,
  ) {
    const index = bundle && indexEntries(bundle);
    // Of a transaction's fullUrls, only those that are sent on mean anything to the server.
    const isTransaction = bundle && valueAt(bundle, 'type') === 'transaction';
    this.entries = isTransaction ? (fullUrl) => (isUrn(fullUrl) ? index?.(fullUrl) : undefined) : index;
  }

  isInBundle(key: string): boolean {
    return this.inBundle(key) !== undefined;
  }

  of(resource: Element, where: Where = {}, steps = 0): Owner | Promise<Owner> {
    const { types, addresses, config } = this.scope.holder;
    const via: string[] = [];
    const owner = ownerOf(
      resource,
      { types, addresses, entries: this.entries, fullUrl: where.fullUrl, anonymous: where.anonymous },
      via,
    );
    if (via.length > 0) return this.through(via, owner, steps + 1, where);
    // A new Patient without a BSN has neither a number nor an id yet.
    if (where.anonymous && owner === UNTOLD && resource.resourceType === 'Patient' && resource.resources().length === 0)
      return UNNAMED;
    // Where `patients` knows the BSNs, the guarded server may mask them.
    const isMasked = owner.kind === 'patient' && owner.id && /[^\d\s.-]/.test(owner.bsn ?? '');
    if (isMasked && config.patients && !where.isWritten && namesByIdOnly(resource, addresses))
      return patientOwner({ id: owner.id });
    const isFiled = !where.isWritten && resource.resourceType !== 'Patient';
    if (owner.kind === 'patient' && isFiled) return this.withoutOldBsn(owner);
    if (owner !== UNNAMED || where.skipsReferrers || !isOwnedThroughReferrers(resource.resourceType)) return owner;
    return where.anonymous ? this.ofUpload(resource) : this.ofReferrers(resource, where);
  }

  /** Fetches in batches the targets that these will be judged by. */
  async prefetch(resources: readonly Element[], ids: readonly string[]): Promise<void> {
    const { holder } = this.scope;
    const via: string[] = [];
    for (const one of resources)
      if (holder.types.get(one.resourceType ?? '')?.kind === 'indirect') ownerOf(one, holder, via);
    if (via.length > 1) await this.fetchTargets(via, ids);
  }

  /** The stored resource that a transaction's entry with this `urn:` is about, if it is about one. */
  storedAs(fullUrl: string): Reference | undefined {
    const entry = this.transactionEntries().find((one) => valueAt(one, 'fullUrl') === fullUrl);
    const key = entry && this.keyOfEntry(entry);
    return key ? readReference(key) : undefined;
  }

  private keyOfEntry(entry: Element): string | undefined {
    const { config, types } = this.scope.holder;
    return keyOfEntry(entry, config.public_url, types);
  }

  /** What was filed under a patient's id is theirs, also when it has the BSN that this record had before. */
  private withoutOldBsn(owner: Owner & PatientKey): Owner | Promise<Owner> {
    const { id, bsn } = owner;
    const { patients } = this.scope.holder;
    if (!id || !bsn || patients.peek(owner)) return owner;
    const settle = async (): Promise<Owner> => {
      const patient = await patients.find({ id });
      if (!patient.oldBsns?.includes(bsn)) return owner;
      // The old number may have been a slip, and be another patient's.
      return (await patients.personOf(patient)).bsns?.includes(bsn) ? patientOwner({ id }) : SEVERAL;
    };
    const settled =
      this.followed.get(`${id} ${bsn}`) ??
      settle().catch((error: unknown) => (error instanceof PatientConflict ? owner : Promise.reject(error)));
    this.followed.set(`${id} ${bsn}`, settled);
    return settled;
  }

  private transactionEntries(): Element[] {
    return this.bundle && valueAt(this.bundle, 'type') === 'transaction' ? this.bundle.children('entry') : [];
  }

  /** What a transaction creates is no one's yet. So it may be the patient's whose new resources refer to it. */
  private ofUpload(resource: Element): Owner {
    const entries = this.transactionEntries();
    const source = resource.source();
    const fullUrls = entries
      .filter((entry) => entry.children('resource').some((one) => one.source() === source))
      .map((entry) => valueAt(entry, 'fullUrl'))
      .filter(isUrn);
    const referrers = entries
      .filter((entry) => /^(?:POST|PUT)$/.test(valueAt(entry, 'request.method') ?? ''))
      .flatMap((entry) => entry.children('resource'))
      .filter((other) => linksIn(other).some(({ key }) => fullUrls.includes(key)));
    return this.sharedBy(referrers);
  }

  private async ofReferrers(resource: Element, { mayBeOld, patient }: Where): Promise<Owner> {
    const { holder, reader } = this.scope;
    // What a transaction would store is the caller's word, and cannot make a resource anyone's.
    const answered = (): Element[] =>
      this.bundle && valueAt(this.bundle, 'type') !== 'transaction' ? this.bundle.resources() : [];
    const orphans = (): Element[] => answered().filter((other) => ownerOf(other, holder, []) === UNNAMED);
    if (!this.referring) {
      this.referring = new Map();
      for (const other of answered()) {
        for (const key of localKeysIn(other, holder.addresses))
          if (!this.referring.get(key)?.push(other)) this.referring.set(key, [other]);
      }
    }
    const ids = await this.idsAmong(patient);
    const stored = await reader.referrers.of(resource, ids, orphans);
    if (!stored) return UNTOLD;
    const referrers = [...stored, ...(this.referring.get(keyOf(resource)) ?? [])];
    const isInHistory = this.bundle && valueAt(this.bundle, 'type') === 'history';
    const mayBeReplaced = resource.resourceType === 'Binary' && (mayBeOld || isInHistory);
    return mayBeReplaced && (await this.isReplaced(resource, ids)) ? UNNAMED : this.sharedBy(referrers);
  }

  /** A Binary is overwritten when it held the wrong letter. So an old version is no one's, unless a link names it. */
  private async isReplaced(binary: Element, ids: readonly string[] | undefined): Promise<boolean> {
    if ((await this.scope.reader.referrers.ofVersion(binary, ids)).length > 0) return false;
    const current = await this.scope.reader.read(keyOf(binary));
    return !current || versionedKeyOf(current) !== versionedKeyOf(binary);
  }

  private sharedBy(referrers: readonly Element[]): Owner {
    const owners = referrers
      .map((referrer) => ownerOf(referrer, { ...this.scope.holder, entries: this.entries }, []))
      .filter((one) => one !== UNNAMED);
    const owner = owners.reduce(together, NOBODY);
    return owner === NOBODY ? UNNAMED : owner;
  }

  private async through(keys: readonly string[], own: Owner, steps: number, { patient }: Where): Promise<Owner> {
    if (steps > MAX_STEPS || keys.length > MAX_TARGETS) return together(own, UNTOLD);
    await this.fetchTargets(keys, await this.idsAmong(patient));
    let owner = own;
    for (const key of new Set(keys)) {
      const target = this.followed.get(`${steps} ${key}`) ?? this.target(key, steps);
      this.followed.set(`${steps} ${key}`, target);
      owner = together(owner, await target);
      if (owner.kind === 'several' || owner.kind === 'untold') break;
    }
    // What is attached to a Practitioner or an Organization may still be about a patient.
    return owner === NOBODY ? UNTOLD : owner;
  }

  /** Not a Binary, which cannot be fetched in a batch, and may never be needed. */
  private fetchTargets(keys: readonly string[], ids: readonly string[] = []): Promise<unknown> {
    const { holder, reader } = this.scope;
    const isWanted = (target: Reference): boolean =>
      isLocal(target) &&
      target.type !== 'Binary' &&
      !isSharedType(holder.types, target.type) &&
      !this.isInBundle(target.key);
    return reader.readAllOf(
      ids,
      keys.filter((key) => isWanted(readReference(key))),
    );
  }

  /** The patient's ids, for a server at which a resource is found only among one patient's. */
  private async idsAmong(patient: PatientKey | undefined): Promise<readonly string[] | undefined> {
    const { holder, reader } = this.scope;
    if (!patient || !reader.server.lacks('referrer-search')) return undefined;
    return patient.ids ?? (await holder.patients.find(patient)).ids;
  }

  private async target(key: string, steps: number): Promise<Owner> {
    const { holder, reader } = this.scope;
    const reference = readReference(key);
    if (!isLocal(reference)) {
      const entry = this.entries?.(key);
      return entry ? this.of(entry, { fullUrl: key }, steps) : UNTOLD;
    }
    if (isSharedType(holder.types, reference.type)) return NOBODY;
    const resource = this.inBundle(key) ?? (await reader.read(key));
    return resource ? this.of(resource, {}, steps) : UNTOLD;
  }

  /** A search result says what is stored, and a transaction's updates what will be. A history does neither. */
  private inBundle(key: string): Element | undefined {
    const type = this.bundle && valueAt(this.bundle, 'type');
    const { addresses } = this.scope.holder;
    const storedKey = (entry: Element, resource: Element): string | undefined => {
      if (type === 'transaction')
        return valueAt(entry, 'request.method') === 'PUT' ? this.keyOfEntry(entry) : undefined;
      const isOurs =
        type === 'searchset' && addresses.below(valueAt(entry, 'fullUrl') ?? addresses.publicUrl) !== undefined;
      return isOurs ? keyOf(resource) : undefined;
    };
    this.local ??= new Map(
      this.bundle
        ?.children('entry')
        .flatMap((entry) => entry.children('resource').map((resource) => [storedKey(entry, resource), resource])),
    );
    return this.local.get(key);
  }
}

/** A masked BSN that does not stand beside an id may be someone else's. */
function namesByIdOnly(resource: Element, addresses: Addresses): boolean {
  const isByBsn = ({ key }: Reference): boolean => key.startsWith(`${BSN_SYSTEM}|`);
  return resource.resources().length === 0 && !linksIn(resource, addresses).some(isByBsn);
}
