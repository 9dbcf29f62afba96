import type { Permit } from '../authorize/permit.js';
import type { Element } from '../fhir/document/document.js';
import { belongsTo } from '../fhir/ownership/patient.js';
import { keyOf } from '../fhir/references.js';
import { isWrite } from '../fhir/request/write-rules.js';
import { Owners } from '../holder/owners.js';
import type { RequestScope } from '../holder/request-scope.js';

/**
 * - `leaves`: it is this patient's, or granted.
 * - `shared`: it is about no patient, and may leave too.
 * - `foreign`: it is another patient's alone.
 * - `withheld`: it is not known to be this patient's alone.
 */
export type Ruling = 'leaves' | 'shared' | 'foreign' | 'withheld';

/** Where a resource stands in an answer. */
export interface Position {
  /** Knows the Bundle around it. */
  readonly owners?: Owners;
  readonly fullUrl?: string | undefined;
}

/** Judges the resources of one answer under its permit. */
export class ReleaseCheck {
  constructor(
    private readonly scope: RequestScope,
    private readonly permit: Permit,
  ) {}

  /** The one function that decides whether a resource may leave, by whatever route it came. */
  async mayLeave(resource: Element, { owners = new Owners(this.scope), fullUrl }: Position = {}): Promise<Ruling> {
    const { request, patient, stored, isGranted } = this.permit;
    const owner =
      resource === stored?.document?.root && this.permit.storedOwner
        ? this.permit.storedOwner
        : await owners.of(resource, { fullUrl });
    if (owner.kind === 'nobody') return 'shared';
    if (owner.kind === 'patient') return belongsTo(owner, patient) ? 'leaves' : 'foreign';
    if (owner.kind === 'several') return 'withheld';
    // It tells no owner. Only a grant opens it, unless it is the echo of what the caller wrote.
    const isOwnWrite = isWrite(request) && !patient && owner.kind === 'unnamed';
    return isOwnWrite || (await isGranted(keyOf(resource))) ? 'leaves' : 'withheld';
  }
}
