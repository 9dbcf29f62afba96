import type { Requester } from '../fhir/consent/actors.js';
import { type AccessConsent, dataIn, isAccessRule, readConsent } from '../fhir/consent/provisions.js';
import { contextsOf, isContext, type ResourceFacts } from '../fhir/consent/selectors.js';
import { type Element, valueAt } from '../fhir/document/document.js';
import { ownerOf } from '../fhir/ownership/owner-of.js';
import { belongsTo, type Owner } from '../fhir/ownership/patient.js';
import { keyOf, localKeysIn } from '../fhir/references.js';
import { Refusal } from '../refusal.js';
import type { Cache } from './cache.js';
import type { Patient, Patients } from './patients.js';
import type { Server, StoredResources } from './stored-resources.js';

/** What the look-ups of Consents and grants need of a holder. */
export interface ConsentServer extends Server {
  readonly patients: Pick<Patients, 'find' | 'recordsOf'>;
  /** Kept for `fhir.lookup_cache_seconds`. */
  readonly cache: Cache;
}

/** An access Consent, and the patient that it names. */
export interface StoredConsent extends AccessConsent {
  readonly owner: Owner;
}

const MAX_CONTEXTS = 100;

/** The holder's active access Consents, as they bear on one request. None is kept for the next. */
export class Consents {
  private readonly ofPatients = new Map<string | undefined, Promise<StoredConsent[]>>();

  constructor(
    private readonly server: ConsentServer,
    readonly requester: Requester,
    readonly resources: StoredResources,
  ) {}

  /** Those on any of this person's records. */
  of(patient: Patient | undefined): Promise<StoredConsent[]> {
    const consents = this.ofPatients.get(patient?.id) ?? (patient?.known ? this.findOf(patient) : Promise.resolve([]));
    this.ofPatients.set(patient?.id, consents);
    return consents;
  }

  async search(params: Record<string, string>): Promise<StoredConsent[]> {
    return this.read(await this.server.lookup.search('Consent', { ...params, status: 'active', _count: '500' }));
  }

  /** The patient with the ids of all their records. */
  async person(patient: Patient): Promise<Patient> {
    return patient.known ? { ...patient, ids: await this.server.patients.recordsOf(patient) } : patient;
  }

  /** Follows an encounter to its episode and the like, if one of the Consents asks what a resource was made within. */
  async factsOf(
    key: string,
    resource: Element | undefined,
    consents: readonly AccessConsent[],
  ): Promise<ResourceFacts> {
    const kind = this.server.types.get(key.slice(0, key.indexOf('/')))?.kind;
    const isClinical = kind !== 'patient' && kind !== 'shared' && kind !== 'indirect' && kind !== 'container';
    const within = new Set(resource && isClinical && namesContext(consents) ? contextsOf(resource) : []);
    for (const context of within) {
      if (within.size > MAX_CONTEXTS) return { key, resource, isClinical, within: within.add('') };
      const outer = leadsToContext(context) ? await this.resources.read(context) : undefined;
      for (const next of outer ? contextsOf(outer) : []) within.add(next);
    }
    // Of any other resource, such as a report, FHIR's `related` means all that it refers to.
    for (const whole of resource && isClinical ? relatedWholes(consents) : []) {
      const named = await this.resources.read(whole);
      if (named && localKeysIn(named, this.server.addresses).includes(key)) within.add(whole);
    }
    return { key, resource, isClinical, within };
  }

  /** Fetches in batches what `factsOf` will need for these. */
  async prefetch(resources: readonly Element[], consents: readonly AccessConsent[]): Promise<void> {
    if (namesContext(consents)) await this.resources.readAll(resources.flatMap(contextsOf).filter(leadsToContext));
  }

  private async findOf(patient: Patient): Promise<StoredConsent[]> {
    const { lookup } = this.server;
    const person = await this.person(patient);
    const references = (person.ids ?? []).map((id) => `Patient/${id}`).join(',');
    const found = await lookup.search('Consent', { patient: references, status: 'active', _count: '500' });
    if (!found.every((consent) => belongsTo(this.ownerOf(consent), person))) {
      throw new Refusal('answer_withheld', { reason: 'the server ignored the patient in a search for Consents' });
    }
    const keys = patient.bsn ? await this.namedByBsn(patient.bsn) : [];
    await this.resources.readAll(keys);
    for (const key of keys) {
      const consent = await this.resources.read(key);
      if (consent && belongsTo(this.ownerOf(consent), person)) found.push(consent);
    }
    return this.read(found);
  }

  /**
   * A search by patient does not find a Consent that names them by BSN alone, and HAPI has no parameter that does.
   * So we list those for the whole holder now and then. Only their ids are kept: what they say is read each time.
   */
  private async namedByBsn(bsn: string): Promise<string[]> {
    const list = await this.server.cache.get('consents by BSN', async () => {
      const found = await this.server.lookup.searchUnlinked('Consent', { status: 'active' });
      const lines = found.filter(isAccessRule).map((consent) => {
        const owner = this.ownerOf(consent);
        return owner.kind === 'patient' && !owner.id ? `\n${owner.bsn} ${keyOf(consent)}` : '';
      });
      return lines.join('');
    });
    return (list ?? '')
      .split(`\n${bsn} `)
      .slice(1)
      .map((rest) => rest.split('\n', 1)[0] ?? '');
  }

  private read(found: readonly Element[]): StoredConsent[] {
    return found
      .filter((consent) => isAccessRule(consent) && valueAt(consent, 'status') === 'active')
      .map((consent) => ({
        ...readConsent(consent, this.requester, this.server.addresses),
        owner: this.ownerOf(consent),
      }));
  }

  private ownerOf(consent: Element): Owner {
    return ownerOf(consent, this.server, []);
  }
}

function namesContext(consents: readonly AccessConsent[]): boolean {
  return consents.some(({ provisions }) =>
    dataIn(provisions).some(({ meaning }) => meaning === 'related' || meaning === 'dependents'),
  );
}

function relatedWholes(consents: readonly AccessConsent[]): string[] {
  const denies = consents.flatMap(({ provisions }) => provisions.filter(({ type }) => type === 'deny'));
  return dataIn(denies).flatMap(({ meaning, key }) => (meaning === 'related' && key && !isContext(key) ? key : []));
}

function leadsToContext(key: string): boolean {
  return /^(?:Encounter|CarePlan)\//.test(key);
}
