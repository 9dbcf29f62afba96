import type { Addresses } from '../fhir/addresses.js';
import { type AccessQuestion, type Answer, answersByScope } from '../fhir/consent.js';
import type { Element } from '../fhir/document/document.js';
import { ownerOf } from '../fhir/ownership/owner-of.js';
import { belongsTo } from '../fhir/ownership/patient.js';
import type { Types } from '../fhir/ownership/rules.js';
import { Refusal } from '../refusal.js';
import type { Lookup } from './lookup.js';
import type { Patient } from './patients.js';

interface Server {
  readonly lookup: Lookup;
  readonly types: Types;
  readonly addresses: Addresses;
}

/** The holder's own Consents, as they bear on one request. Nothing is kept between requests. */
export class LocalConsent {
  private readonly naming = new Map<string, Promise<Element[]>>();
  private ofPatient: Promise<Element[]> | undefined;

  constructor(
    private readonly server: Server,
    private readonly question: AccessQuestion,
  ) {}

  /** The scopes of the grants that name the resource. Given its patient, less those that a deny on the record overrides. */
  async grants(patient?: Patient, resource = this.question.resource): Promise<string[]> {
    if (!resource) return [];
    const search =
      this.naming.get(resource) ?? this.server.lookup.search('Consent', { data: resource, status: 'active' });
    this.naming.set(resource, search);
    const naming = await search;
    const answers = answersByScope(naming.length > 0 ? [...naming, ...(await this.consentsOf(patient))] : [], {
      ...this.question,
      resource,
    });
    return Object.keys(answers).filter((scope) => answers[scope] === 'permit');
  }

  async onRecordOf(patient: Patient | undefined): Promise<Record<string, Answer>> {
    return answersByScope(await this.consentsOf(patient), { ...this.question, resource: undefined });
  }

  private async consentsOf(patient: Patient | undefined): Promise<Element[]> {
    if (!patient?.known) return [];
    const { lookup, types, addresses } = this.server;
    this.ofPatient ??= lookup.search('Consent', { patient: `Patient/${patient.id}`, status: 'active' });
    const consents = await this.ofPatient;
    if (!consents.every((consent) => belongsTo(ownerOf(consent, { types, addresses }, []), patient))) {
      throw new Refusal('answer_withheld', { reason: 'the server ignored the patient in a search for Consents' });
    }
    return consents;
  }
}
