import type { Permit } from '../authorize/permit.js';
import { type Element, valueAt } from '../fhir/document/document.js';
import { ownerOf } from '../fhir/ownership/owner-of.js';
import { belongsTo, type Owner, patientOwner, UNTOLD } from '../fhir/ownership/patient.js';
import { isOwnedThroughReferrers, isSharedType } from '../fhir/ownership/rules.js';
import { keyOf, versionedKeyOf } from '../fhir/references.js';
import { isWrite } from '../fhir/request/write-rules.js';
import { Owners } from '../holder/owners.js';
import type { RequestScope } from '../holder/request-scope.js';
import { mayRead } from '../policy/resource-scopes.js';
import { Refusal } from '../refusal.js';
import { unlessRefused } from '../upstream/lookup.js';
import { RestrictionCheck } from './restrictions.js';

/**
 * - `leaves`: it is this patient's, or granted.
 * - `shared`: it is about no patient, and may leave too.
 * - `foreign`: it is another patient's alone.
 * - `withheld`: it is not known to be this patient's alone, or lies outside the grant. The caller gets a notice.
 * - `restricted`: the patient or the holder withholds it. The caller must not be able to tell.
 */
export type Ruling = 'leaves' | 'shared' | 'foreign' | 'withheld' | 'restricted';

/** Where a resource stands in an answer. */
export interface Position {
  /** Knows the Bundle around it. */
  readonly owners?: Owners;
  readonly fullUrl?: string | undefined;
  /** Set when it may be another version than the current one. */
  readonly mayBeOld?: boolean;
}

/** From the mildest to the one that overrules all others. */
export const SEVERITY: readonly Ruling[] = ['shared', 'leaves', 'withheld', 'foreign', 'restricted'];

export function stricter(a: Ruling, b: Ruling): Ruling {
  return SEVERITY.indexOf(a) > SEVERITY.indexOf(b) ? a : b;
}

export function isReleased(ruling: Ruling): boolean {
  return ruling === 'leaves' || ruling === 'shared';
}

/** Judges the resources of one answer under its permit. */
export class ReleaseCheck {
  /** Absent when nothing can be restricted. */
  readonly restrictions: RestrictionCheck | undefined;
  /** By key, what was withheld along with something else. That stands when the answer is judged again. */
  readonly dependents = new Map<string, Ruling>();
  /** The keys of what may be an old version. So it stays on a page that lacks the reference which showed that. */
  readonly old = new Set<string>();

  constructor(
    private readonly scope: RequestScope,
    private readonly permit: Permit,
  ) {
    // This is asked only about what is restricted, so a look-up that fails must not show in the answer.
    const ownerIfKnown = async (resource: Element): Promise<Owner> => {
      try {
        return await this.ownerOf(resource, {});
      } catch (error) {
        if (error instanceof Refusal && error.code === 'lookup_unavailable') return UNTOLD;
        throw error;
      }
    };
    this.restrictions =
      permit.restrictions && new RestrictionCheck(scope.holder, permit, permit.restrictions, ownerIfKnown);
  }

  /** The one function that decides whether a resource may leave, by whatever route it came. */
  async mayLeave(resource: Element, position: Position = {}): Promise<Ruling> {
    const own = await this.judge(resource, position);
    const ruling = this.dependents.size > 0 ? stricter(own, this.dependents.get(versionedKeyOf(resource)) ?? own) : own;
    const isSettled = ruling === 'foreign' || ruling === 'restricted';
    if (isSettled || !position.mayBeOld || !this.dependsOnCurrent(resource)) return ruling;
    const current = await this.judgeCurrent(resource);
    if (isReleased(current)) return ruling;
    return current === 'restricted' ? current : 'withheld';
  }

  /** An old version leaves only if the current one may. That may have been labelled, or refiled under another patient. */
  dependsOnCurrent({ resourceType }: Element): boolean {
    const isNobodys = isSharedType(this.scope.holder.types, resourceType) && !isOwnedThroughReferrers(resourceType);
    return !isNobodys || !!this.restrictions?.isInEffect;
  }

  /** Of a deleted resource, the last version counts. */
  private async judgeCurrent(old: Element): Promise<Ruling> {
    const current = await this.scope.reader.readLast(keyOf(old)).catch(unlessRefused);
    if (!current) return 'withheld';
    if (valueAt(old, 'meta.versionId') && versionedKeyOf(old) === versionedKeyOf(current)) return 'leaves';
    const ruling = await this.judge(current, {});
    // A letter may name one version of its Binary. The versions after that are no one's, and say nothing about it.
    const isUnclaimed = current.resourceType === 'Binary' && ruling === 'withheld';
    return isUnclaimed && (await this.ownerOf(current, {})).kind === 'unnamed' ? 'leaves' : ruling;
  }

  private async judge(resource: Element, position: Position): Promise<Ruling> {
    const { request, patient, grant } = this.permit;
    const owner = await this.ownerOf(resource, position);
    if (owner.kind === 'patient' && !belongsTo(owner, patient)) {
      const isSameRecord =
        resource.resourceType === 'Patient' && belongsTo(patientOwner({ id: owner.id ?? '' }), patient);
      if (isSameRecord && this.scope.holder.config.patients)
        throw new Refusal('answer_withheld', { reason: 'fhir.url and patients.url give this Patient different BSNs' });
      return 'foreign';
    }
    // Before the other grounds, since a notice would show that the resource exists.
    if (this.restrictions && (await this.restrictions.withholds(resource))) return 'restricted';
    // What is written takes the right to write. Whether its echo leaves is for `release` to say.
    const isWritten = isWrite(request) && !request.operation;
    if (owner.kind === 'several' || !(owner.kind === 'nobody' || isWritten || this.isInScopes(resource)))
      return 'withheld';
    if (grant && resource.resourceType !== 'OperationOutcome' && !(await grant.opens(resource))) return 'withheld';
    if (owner.kind === 'nobody') return 'shared';
    // What tells no owner leaves only within a grant, or as the echo of what the caller wrote.
    const isOwnWrite =
      owner.kind === 'unnamed' && (request.interaction === 'create' || request.interaction === 'update');
    return owner.kind === 'patient' || grant || isOwnWrite ? 'leaves' : 'withheld';
  }

  /** Whether a type, and not only a single resource, may be closed to the caller. */
  get hasScopes(): boolean {
    return this.scope.caller.properties.client_resource_scopes !== undefined;
  }

  /** The ids of the request's patient. */
  get patientIds(): readonly string[] {
    return this.permit.patient?.ids ?? [];
  }

  /** Whether the token may read its type, and that of each resource in it which is about a patient. */
  isInScopes(resource: Element): boolean {
    const { caller, holder } = this.scope;
    if (!this.hasScopes || resource.resourceType === 'OperationOutcome') return true;
    const mayHold = (inner: Element): boolean => {
      const via: string[] = [];
      return (ownerOf(inner, holder, via).kind === 'nobody' && via.length === 0) || this.isInScopes(inner);
    };
    return mayRead(caller.properties, resource.resourceType) && resource.resources().every(mayHold);
  }

  private ownerOf(resource: Element, { owners, fullUrl }: Position): Owner | Promise<Owner> {
    const { request, stored, storedOwner, patient } = this.permit;
    if (storedOwner && resource === stored?.document?.root) return storedOwner;
    // Without a patient to find, a resource's referrers need no look-up.
    const where = { fullUrl, patient, skipsReferrers: !patient, anonymous: request.interaction === 'create' };
    return (owners ?? new Owners(this.scope)).of(resource, where);
  }
}
