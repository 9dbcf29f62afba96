import type { Addresses } from '../fhir/addresses.js';
import { actorsIn, MAX_ACTOR_STEPS, type Requester } from '../fhir/consent/actors.js';
import {
  type AccessConsent,
  type ConsentContext,
  dataIn,
  mayGovernAccess,
  readConsent,
} from '../fhir/consent/provisions.js';
import { type Element, soleValueAt, valuesAt } from '../fhir/document/document.js';
import { ownerOf } from '../fhir/ownership/owner-of.js';
import { belongsTo, type Owner } from '../fhir/ownership/patient.js';
import type { Types } from '../fhir/ownership/rules.js';
import { isLocal, keyOf } from '../fhir/references.js';
import type { Policy } from '../policy/policy.js';
import { Refusal } from '../refusal.js';
import type { FhirServer } from '../upstream/fhir-server.js';
import type { Reader } from '../upstream/reader.js';
import type { Patient, Patients } from './patients.js';
import { Related } from './related.js';
import { inForceAt, patientsNamedIn, type RuleIndex, TERMS } from './rule-index.js';

/** What the look-ups of Consents and grants need of a holder. */
export interface ConsentServer {
  readonly types: Types;
  readonly addresses: Addresses;
  readonly patients: Pick<Patients, 'find' | 'personOf'>;
  readonly fhirServer: FhirServer;
  readonly consentServer: FhirServer;
  readonly index: RuleIndex;
  readonly policies: readonly Pick<Policy, 'consentScopes'>[];
}

/** An access Consent, and the patient that it names. */
export interface StoredConsent extends AccessConsent {
  readonly owner: Owner;
}

/** The holder's active access Consents, as they bear on one request. None is kept for the next. */
export class Consents {
  /** Of the server that has the Consents. What they refer to is read through `reader`. */
  private readonly consentReader: Reader;
  private readonly ofPatients = new Map<string, Promise<StoredConsent[]>>();

  constructor(
    private readonly server: ConsentServer,
    readonly requester: Requester,
    readonly reader: Reader,
    private readonly arrivedAt: number,
  ) {
    this.consentReader = reader.at(server.consentServer);
  }

  /** Those on any of this person's records. With `isCurrent`, also one by BSN that was stored a moment ago. */
  of(patient: Patient | undefined, isCurrent = false): Promise<StoredConsent[]> {
    const name = `${patient?.id} ${patient?.bsn} ${isCurrent}`;
    const consents = this.ofPatients.get(name) ?? (patient ? this.findOf(patient, isCurrent) : Promise.resolve([]));
    this.ofPatients.set(name, consents);
    return consents;
  }

  /** Those that name this resource. The server knows the newest of them, and the index those that it cannot find. */
  async naming(key: string, isCurrent: boolean): Promise<StoredConsent[]> {
    const { consentServer } = this.server;
    const found = consentServer.lacks('consent-list')
      ? []
      : await this.consentReader.searchReferring(inForceAt(consentServer, 'Consent'), 'data', [key]);
    const all = await this.read(await this.withListed(found, this.keysUnder('Consent', [TERMS.data(key)], isCurrent)));
    return all.filter(({ provisions }) => dataIn(provisions).some((data) => data.key === key));
  }

  /** Those under one of the index's terms. */
  async listed(term: string, isCurrent: boolean): Promise<StoredConsent[]> {
    return this.read(await this.fromIndex('Consent', [term], isCurrent));
  }

  /** The patient with all their records. */
  person(patient: Patient): Promise<Patient> {
    return this.server.patients.personOf(patient);
  }

  /** The resources that the index has under these terms. */
  async fromIndex(type: 'Consent' | 'Task', terms: readonly string[], isCurrent: boolean): Promise<Element[]> {
    const reader = type === 'Consent' ? this.consentReader : this.reader;
    return reader.readAll(await this.keysUnder(type, terms, isCurrent));
  }

  /** What these Consents of the patient's test of a resource. */
  related(consents: readonly AccessConsent[], patient: Patient | undefined): Related {
    return new Related(this.reader, consents, async () => patient && this.person(patient));
  }

  /** The ways to read a resource in an answer as an access Consent. The actors that it refers to stay in doubt. */
  readings(resource: Element): AccessConsent[] {
    return readConsent(resource, this.contextAt(this.server.fhirServer, new Map()));
  }

  /** Wherever a Consent is kept, its data and its actors are at the guarded server. */
  private contextAt({ version, addresses }: FhirServer, actors: ConsentContext['actors']): ConsentContext {
    const read = this.server.policies.map(({ consentScopes }) => consentScopes);
    const policyScopes = { named: read.flatMap((one) => (one === 'all' ? [] : one)), isAny: read.includes('all') };
    return { requester: this.requester, addresses, version, policyScopes, actors };
  }

  private async findOf(patient: Patient, isCurrent: boolean): Promise<StoredConsent[]> {
    const person = await this.person(patient);
    const terms = TERMS.person(person);
    const { consentServer } = this.server;
    // The list may be due for a renewal, which then goes on beside the search.
    const listed = this.keysUnder('Consent', terms, isCurrent);
    listed.catch(() => undefined);
    const found = await this.consentReader.searchByPatient(inForceAt(consentServer, 'Consent'), person.ids ?? []);
    const namesPerson = (consent: Element): boolean => {
      const { references, bsns } = patientsNamedIn(consent, 'patient', consentServer.addresses);
      return [...references.filter(isLocal).map(({ key }) => key), ...bsns].some((name) => terms.includes(name));
    };
    if (!found.every(namesPerson))
      throw new Refusal('answer_withheld', { reason: 'the server ignored the patient in a search for Consents' });
    return this.read((await this.withListed(found, listed)).filter(namesPerson), person);
  }

  private keysUnder(type: 'Consent' | 'Task', terms: readonly string[], isCurrent: boolean): Promise<string[]> {
    return this.server.index(type, terms, this.arrivedAt, isCurrent);
  }

  private async withListed(found: readonly Element[], listed: Promise<string[]>): Promise<Element[]> {
    for (const consent of found) this.consentReader.add(consent);
    return [...new Set([...found, ...(await this.consentReader.readAll(await listed))])];
  }

  /** One that names someone else as well as `person` is in doubt. */
  private async read(found: readonly Element[], person?: Patient): Promise<StoredConsent[]> {
    const active = found.filter((consent) => valuesAt(consent, 'status').includes('active'));
    const { consentServer } = this.server;
    const rules = active.filter((consent) => mayGovernAccess(consent, consentServer.version));
    const context = this.contextAt(consentServer, await this.actorsOf(rules));
    return rules.flatMap((consent) => {
      const owner = ownerOf(consent, consentServer, []);
      const isInDoubt =
        soleValueAt(consent, 'status') !== 'active' || (person !== undefined && !belongsTo(owner, person));
      return readConsent(consent, context, isInDoubt).map((reading) => ({ ...reading, owner }));
    });
  }

  private async actorsOf(consents: readonly Element[]): Promise<Map<string, Element>> {
    const actors = new Map<string, Element>();
    for (let level = consents, steps = 0; level.length > 0 && steps < MAX_ACTOR_STEPS; steps++) {
      const keys = level.flatMap((one) => actorsIn(one, this.server.consentServer.addresses)).map(({ key }) => key);
      level = await this.reader.readAllOf(
        [],
        keys.filter((key) => !actors.has(key)),
      );
      for (const actor of level) actors.set(keyOf(actor), actor);
    }
    return actors;
  }
}
