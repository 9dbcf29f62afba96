import { type Element, valueAt } from '../fhir/document/document.js';
import { indexEntries, ownerOf, type Place } from '../fhir/ownership/owner-of.js';
import { NOBODY, type Owner, together, UNTOLD } from '../fhir/ownership/patient.js';
import { isUrn } from '../fhir/request/bundle-entry.js';
import type { RequestScope } from './request-scope.js';
import { fetchResource } from './upstream.js';

/** A Provenance of a Binary of a DocumentReference is two steps. */
const MAX_STEPS = 3;
const MAX_FETCHES = 200;

/** Tells whose resources are, and follows a Provenance or Binary to its targets: in `bundle` if there, else at the server. */
export class Owners {
  private readonly entries: Place['entries'];
  private readonly followed = new Map<string, Promise<Owner>>();
  private local: Map<string | undefined, Element> | undefined;
  private fetches = 0;

  constructor(
    private readonly scope: RequestScope,
    private readonly bundle?: Element,
  ) {
    const index = bundle && indexEntries(bundle);
    // Of a transaction's fullUrls, only those that are sent on mean anything to the server.
    const isTransaction = bundle && valueAt(bundle, 'type') === 'transaction';
    this.entries = isTransaction ? (fullUrl) => (isUrn(fullUrl) ? index?.(fullUrl) : undefined) : index;
  }

  of(resource: Element, where: Pick<Place, 'fullUrl' | 'anonymous'> = {}, steps = 0): Owner | Promise<Owner> {
    const { types, addresses } = this.scope.holder;
    const via: string[] = [];
    const owner = ownerOf(
      resource,
      { types, addresses, entries: this.entries, fullUrl: where.fullUrl, anonymous: where.anonymous },
      via,
    );
    return via.length === 0 ? owner : this.through(via, owner, steps + 1);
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
    if (types.get(type)?.kind === 'shared') return NOBODY;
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
    const keyOf = (entry: Element, resource: Element): string | undefined => {
      if (type === 'transaction')
        return valueAt(entry, 'request.method') === 'PUT' ? valueAt(entry, 'request.url') : undefined;
      const isOurs =
        type === 'searchset' && addresses.below(valueAt(entry, 'fullUrl') ?? addresses.publicUrl) !== undefined;
      return isOurs ? `${resource.resourceType}/${valueAt(resource, 'id')}` : undefined;
    };
    this.local ??= new Map(
      this.bundle
        ?.children('entry')
        .flatMap((entry) => entry.children('resource').map((resource) => [keyOf(entry, resource), resource])),
    );
    return this.local.get(key);
  }
}
