import { LocalConsent } from '../context/local-consent.js';
import { flatten } from '../fhir/document/document.js';
import type { PatientKey } from '../fhir/ownership/patient.js';
import type { FhirRequest } from '../fhir/request/request.js';
import type { Visit } from '../holder/request-scope.js';
import type { Facts } from '../policy/input.js';
import type { Need, Policy } from '../policy/policy.js';
import type { Target } from './find-patient.js';

export function needs(policies: readonly Policy[], need: Need): boolean {
  return policies.some((policy) => policy.needs.includes(need));
}

/** Gathers the context of one request, each part only for policies that declare the need. */
export class Inquiry {
  /** What is known before the patient is: it may decide what a refusal says. */
  early: Facts;
  /** Set once the patient and the stored resource have been looked up. */
  target: Target | undefined;
  private readonly local: LocalConsent;

  constructor(
    private readonly visit: Visit,
    readonly request: FhirRequest,
    named: PatientKey | undefined,
  ) {
    const { holder, caller } = visit;
    this.early = { holder: holder.config, subject: caller.properties, patient: named };
    this.local = new LocalConsent(holder, {
      holderUra: holder.config.ura,
      callerUra: caller.properties.subject_organization_id,
      resource: request.type && request.id && `${request.type}/${request.id}`,
      now: Date.now(),
    });
  }

  async addRequester(): Promise<void> {
    const { subject } = this.early;
    this.early = { ...this.early, subject: (await this.visit.holder.directory?.complete(subject)) ?? subject };
  }

  async addGrants(): Promise<void> {
    this.early = { ...this.early, grants: await this.local.grants() };
  }

  async factsFor(policies: readonly Policy[], { patient, stored }: Target): Promise<Facts> {
    const { document, interaction } = this.request;
    const current = stored?.status === 200 ? stored.document : undefined;
    const written = interaction === 'patch' ? undefined : document;
    return {
      holder: this.early.holder,
      subject: this.early.subject,
      patient,
      grants: needs(policies, 'grants') ? await this.local.grants(patient) : undefined,
      localConsent: needs(policies, 'local_consent') ? await this.local.onRecordOf(patient) : undefined,
      content: needs(policies, 'content')
        ? { stored: current && flatten(current.root), new: written && flatten(written.root) }
        : undefined,
    };
  }
}
