import { LocalConsent } from '../context/local-consent.js';
import type { Patient } from '../context/patients.js';
import { contentOf } from '../fhir/content.js';
import type { FhirRequest } from '../fhir/request/request.js';
import type { RequestScope } from '../holder/request-scope.js';
import type { SubjectProperties } from '../policy/caller.js';
import type { Facts } from '../policy/input.js';
import type { Need, Policy } from '../policy/policy.js';
import type { Target } from './find-patient.js';

export function needs(policies: readonly Policy[], need: Need): boolean {
  return policies.some((policy) => policy.needs.includes(need));
}

/** Gathers the context of one request. Each part is fetched once, and only for a policy that needs it. */
export class ContextSources {
  private completed: Promise<SubjectProperties> | undefined;
  private readonly consents: LocalConsent;

  constructor(
    private readonly scope: RequestScope,
    private readonly request: FhirRequest,
  ) {
    const { holder, caller } = scope;
    this.consents = new LocalConsent(holder, {
      holderUra: holder.config.ura,
      callerUra: caller.properties.subject_organization_id,
      resource: request.type && request.id && `${request.type}/${request.id}`,
      now: Date.now(),
    });
  }

  /** The token's claims, with what the directory adds. */
  subject(policies: readonly Policy[]): SubjectProperties | Promise<SubjectProperties> {
    const { holder, caller } = this.scope;
    if (!holder.directory || !needs(policies, 'directory')) return caller.properties;
    this.completed ??= holder.directory.complete(caller.properties);
    return this.completed;
  }

  grants(patient?: Patient, resource?: string): Promise<string[]> {
    return this.consents.grants(patient, resource);
  }

  async gather(policies: readonly Policy[], { patient, stored }: Target): Promise<Facts> {
    const { document, interaction } = this.request;
    const current = stored?.status === 200 ? stored.document : undefined;
    const written = interaction === 'patch' ? undefined : document;
    return {
      holder: this.scope.holder.config,
      subject: await this.subject(policies),
      purpose: this.scope.caller.purpose,
      patient,
      grants: needs(policies, 'grants') ? await this.grants(patient) : undefined,
      localConsent: needs(policies, 'local_consent') ? await this.consents.onRecordOf(patient) : undefined,
      content: needs(policies, 'content')
        ? contentOf(current?.root, written?.root, this.scope.holder.addresses)
        : undefined,
    };
  }
}
