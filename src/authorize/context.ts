import type { HolderConfig } from '../config/schema.js';
import { Consents } from '../context/consents.js';
import { type Granted, Grants } from '../context/grants/grants.js';
import type { Patient } from '../context/patients.js';
import type { Requester } from '../fhir/consent/actors.js';
import { answersByScope } from '../fhir/consent/evaluate.js';
import type { AccessConsent } from '../fhir/consent/provisions.js';
import { contentOf } from '../fhir/content.js';
import type { Element } from '../fhir/document/document.js';
import type { FhirRequest } from '../fhir/request/request.js';
import type { Holder } from '../holder/holder.js';
import type { Owners } from '../holder/owners.js';
import type { RequestScope } from '../holder/request-scope.js';
import type { SubjectProperties } from '../policy/caller.js';
import type { Facts } from '../policy/input.js';
import type { Need, Policy } from '../policy/policy.js';
import { Refusal } from '../refusal.js';
import { fetchedResource } from '../upstream/call.js';
import type { Target } from './find-patient.js';

/** What the policies are told, and what their verdict is enforced with. */
export interface Context extends Facts {
  /** For a resource that tells no owner, this is the patient of the grant that opens it. */
  readonly patient: Patient | undefined;
  readonly granted: Granted | undefined;
  /** The patient's Consents, if they were needed. */
  readonly consents: readonly AccessConsent[];
}

export function needs(policies: readonly Policy[], need: Need): boolean {
  return policies.some((policy) => policy.needs.includes(need));
}

/** Whether a Consent or a label could withhold part of an answer. That must not depend on who the patient is. */
export function mayRestrict({ config: { restrictions } }: Holder, policies: readonly Policy[]): boolean {
  return hasRestrictions(restrictions) || needs(policies, 'local_consent') || needs(policies, 'grants');
}

/** Whether Consents bear on any caller of this holder. */
export function consentsCount(holder: Holder): boolean {
  return mayRestrict(
    holder,
    holder.policies.filter(({ mode }) => mode !== 'shadow'),
  );
}

/** A change could take a resource out of a deny that only another caller's policy reads. */
export function mayLiftDeny(holder: Holder, { interaction }: FhirRequest): boolean {
  return (interaction === 'update' || interaction === 'patch' || interaction === 'delete') && consentsCount(holder);
}

/** Whether the token claims an emergency, from a role that the holder trusts with that. */
export function isEmergency({ holder, caller }: RequestScope): boolean {
  const roles = holder.config.restrictions?.emergency_roles ?? [];
  return caller.purpose === 'ETREAT' && roles.some((role) => caller.properties.subject_role?.includes(role));
}

/** Gathers the context of one request. Each part is fetched once, and only for a policy that needs it. */
export class ContextSources {
  private completed: Promise<SubjectProperties> | undefined;
  private lookedUp: Consents | undefined;

  constructor(
    private readonly scope: RequestScope,
    readonly owners: Owners,
  ) {}

  get consents(): Consents {
    this.lookedUp ??= new Consents(this.scope.holder, requesterIn(this.scope), this.scope.reader, this.scope.arrivedAt);
    return this.lookedUp;
  }

  /** The token's claims, with what the directory adds. */
  subject(policies: readonly Policy[]): SubjectProperties | Promise<SubjectProperties> {
    const { holder, caller } = this.scope;
    if (!holder.directory || !needs(policies, 'directory')) return caller.properties;
    this.completed ??= holder.directory.complete(caller.properties);
    return this.completed;
  }

  async gather(request: FhirRequest, policies: readonly Policy[], target: Target): Promise<Context> {
    const { holder, caller } = this.scope;
    const { document, interaction, type, id } = request;
    const current = fetchedResource(target.stored);
    const written = interaction === 'patch' ? undefined : document?.root;
    const granted =
      needs(policies, 'grants') && type && id && interaction !== 'notification'
        ? await new Grants(holder, this.consents, needs(policies, 'tasks')).on({
            request,
            resource: current,
            patient: target.patient,
            isOwnerKnown: !target.needsGrant,
            hasOtherGrounds: policies.some((policy) => policy.mode === 'allow' && !needs([policy], 'grants')),
          })
        : undefined;
    const patient = target.needsGrant && granted?.scopes.length ? granted.patient : target.patient;
    const needsConsents =
      needs(policies, 'local_consent') || hasRestrictions(holder.config.restrictions) || mayLiftDeny(holder, request);
    const consents = needsConsents ? await this.consents.of(patient) : [];
    const readsReferrers = policies.some(
      ({ reads }) => reads.content === 'all' || reads.content.includes('referrer_codes'),
    );
    const referrers =
      current && type === 'Binary' && readsReferrers ? await this.referrersOf(current, request, patient) : undefined;
    return {
      holder: holder.config,
      subject: await this.subject(policies),
      purpose: caller.purpose,
      patient,
      granted,
      consents,
      grants: needs(policies, 'grants') ? (granted?.scopes ?? []) : undefined,
      localConsent: needs(policies, 'local_consent') ? answersByScope(consents) : undefined,
      content: needs(policies, 'content') ? contentOf(current, written, holder.addresses, referrers) : undefined,
    };
  }

  private async referrersOf(
    binary: Element,
    { interaction }: FhirRequest,
    patient: Patient | undefined,
  ): Promise<Element[]> {
    const { holder, reader } = this.scope;
    const isAmongOwn = reader.server.lacks('referrer-search');
    const ids = patient && isAmongOwn ? (await holder.patients.personOf(patient)).ids : undefined;
    const referrers = await reader.referrers.of(binary, ids);
    // A policy would take none for a Binary that no letter has withdrawn.
    if (!referrers && patient)
      throw new Refusal('lookup_unavailable', { reason: 'the server refuses the search for the letters of a Binary' });
    return interaction === 'vread' ? reader.referrers.ofVersion(binary, ids) : (referrers ?? []);
  }
}

function hasRestrictions(restrictions: HolderConfig['restrictions']): boolean {
  return restrictions !== undefined && (restrictions.consents || restrictions.labels.length > 0);
}

function requesterIn(scope: RequestScope): Requester {
  const { holder, caller } = scope;
  const claims = caller.properties;
  const users = [
    !claims.subject_id_system && claims.subject_id,
    !claims.delegation_registered_by_system && claims.delegation_registered_by,
  ];
  // Emergency treatment is treatment too. IHE PCF calls it "break the glass". From another role it is only treatment.
  const inEmergency = !holder.config.restrictions || isEmergency(scope) ? ['TREAT', 'ETREAT', 'BTG'] : ['TREAT'];
  return {
    holderUra: holder.config.ura,
    subject: {
      ura: claims.subject_organization_id,
      facilityTypes:
        claims.subject_facility_types ?? (claims.subject_facility_type ? [claims.subject_facility_type] : []),
      users: users.filter((user) => typeof user === 'string'),
      roles: claims.subject_role ?? [],
    },
    purposes: caller.purpose === 'ETREAT' ? inEmergency : [caller.purpose],
    now: Date.now(),
  };
}
