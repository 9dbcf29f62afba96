import { isOwnedThroughReferrers, StoredResources } from '../context/stored-resources.js';
import { type Element, valueAt } from '../fhir/document/document.js';
import { indexEntries, ownerOf, type Place } from '../fhir/ownership/owner-of.js';
import { NOBODY, type Owner, together, UNNAMED, UNTOLD } from '../fhir/ownership/patient.js';
import { isSharedType } from '../fhir/ownership/rules.js';
import { keyOf, linksIn, localKey, localKeysIn, versionedKeyOf } from '../fhir/references.js';
import { isUrn } from '../fhir/request/bundle-entry.js';
import type { RequestScope } from './request-scope.js';
import { fetchResource } from './upstream.js';

/** A Provenance of a Binary of a DocumentReference is two steps. */
const MAX_STEPS = 3;
const MAX_FETCHES = 200;

interface Where extends Pick<Place, 'fullUrl' | 'anonymous'> {
  readonly skipsReferrers?: boolean;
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
  private fetches = 0;
  private referring: Map<string, Element[]> | undefined;

  constructor(
    private readonly scope: RequestScope,
    private readonly bundle?: Element,
    private stored?: StoredResources,
  ) {
    const index = bundle && indexEntries(bundle);
    // Of a transaction's fullUrls, only those that are sent on mean anything to the server.
    const isTransaction = bundle && valueAt(bundle, 'type') === 'transaction';
    this.entries = isTransaction ? (fullUrl) => (isUrn(fullUrl) ? index?.(fullUrl) : undefined) : index;
  }

  get resources(): StoredResources {
    this.stored ??= new StoredResources(this.scope.holder);
    return this.stored;
  }

  isInBundle(key: string): boolean {
    return this.inBundle(key) !== undefined;
  }

  of(resource: Element, where: Where = {}, steps = 0): Owner | Promise<Owner> {
    const { types, addresses } = this.scope.holder;
    const via: string[] = [];
    const owner = ownerOf(
      resource,
      { types, addresses, entries: this.entries, fullUrl: where.fullUrl, anonymous: where.anonymous },
      via,
    );
    if (via.length > 0) return this.through(via, owner, steps + 1);
    if (owner !== UNNAMED || where.skipsReferrers || !isOwnedThroughReferrers(resource.resourceType)) return owner;
    return where.anonymous ? this.ofUpload(resource) : this.ofReferrers(resource, where);
  }

  /** The `Type/id` of the stored resource that a transaction's entry with this `urn:` is about, if it is about one. */
  storedKeyOf(fullUrl: string): string | undefined {
    const entry = this.transactionEntries().find((one) => valueAt(one, 'fullUrl') === fullUrl);
    if (!entry || valueAt(entry, 'request.method') === 'POST') return undefined;
    const [url = ''] = (valueAt(entry, 'request.url') ?? '').split('?');
    return localKey(url, this.scope.holder.addresses);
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
      .filter((other) => linksIn(other).some(({ url }) => fullUrls.includes(url)));
    return this.sharedBy(referrers);
  }

  private async ofReferrers(resource: Element, { mayBeOld }: Where): Promise<Owner> {
    const { holder } = this.scope;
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
    const referrers = [
      ...(await this.resources.referrersOf(resource, orphans)),
      ...(this.referring.get(keyOf(resource)) ?? []),
    ];
    const isInHistory = this.bundle && valueAt(this.bundle, 'type') === 'history';
    const mayBeReplaced = resource.resourceType === 'Binary' && (mayBeOld || isInHistory);
    return mayBeReplaced && (await this.isReplaced(resource)) ? UNNAMED : this.sharedBy(referrers);
  }

  /** A Binary is overwritten when it held the wrong letter. So an old version is no one's, unless a link names it. */
  private async isReplaced(binary: Element): Promise<boolean> {
    if ((await this.resources.referrersOfVersion(binary)).length > 0) return false;
    const current = await this.resources.read(keyOf(binary));
    return !current || versionedKeyOf(current) !== versionedKeyOf(binary);
  }

  private sharedBy(referrers: readonly Element[]): Owner {
    const owners = referrers
      .map((referrer) => ownerOf(referrer, { ...this.scope.holder, entries: this.entries }, []))
      .filter((one) => one !== UNNAMED);
    const owner = owners.reduce(together, NOBODY);
    return owner === NOBODY ? UNNAMED : owner;
  }

  private async through(keys: readonly string[], own: Owner, steps: number): Promise<Owner> {
    if (steps > MAX_STEPS) return together(own, UNTOLD);
    let owner = own;
    for (const key of new Set(keys)) {
      const target = this.followed.get(`${steps} ${key}`) ?? this.target(key, steps);
      this.followed.set(`${steps} ${key}`, target);
      owner = together(owner, await target);
    }
    // What is attached to a Practitioner or an Organization may still be about a patient.
    return owner === NOBODY ? UNTOLD : owner;
  }

  private async target(key: string, steps: number): Promise<Owner> {
    const [, type, id] = /^([A-Za-z]+)\/([^/]+)$/.exec(key) ?? [];
    if (!type || !id) {
      const entry = this.entries?.(key);
      return entry ? this.of(entry, { fullUrl: key }, steps) : UNTOLD;
    }
    const { types } = this.scope.holder;
    if (isSharedType(types, type)) return NOBODY;
    const present = this.inBundle(key);
    if (present) return this.of(present, {}, steps);
    if (!types.has(type) || ++this.fetches > MAX_FETCHES) return UNTOLD;
    const { status, document } = await fetchResource(this.scope, type, id);
    return status === 200 && document ? this.of(document.root, {}, steps) : UNTOLD;
  }

  /** A search result says what is stored, and a transaction's updates what will be. A history does neither. */
  private inBundle(key: string): Element | undefined {
    const type = this.bundle && valueAt(this.bundle, 'type');
    const { addresses } = this.scope.holder;
    const storedKey = (entry: Element, resource: Element): string | undefined => {
      if (type === 'transaction')
        return valueAt(entry, 'request.method') === 'PUT' ? valueAt(entry, 'request.url') : undefined;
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
