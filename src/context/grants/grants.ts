import { evaluate, isGrant } from '../../fhir/consent/evaluate.js';
import { type AccessConsent, dataIn, type Provision } from '../../fhir/consent/provisions.js';
import type { Element } from '../../fhir/document/document.js';
import { ownerOf } from '../../fhir/ownership/owner-of.js';
import { belongsTo, NOBODY, type Owner, patientOwner, together } from '../../fhir/ownership/patient.js';
import { keyOf } from '../../fhir/references.js';
import { Cache } from '../cache.js';
import type { ConsentServer, Consents, StoredConsent } from '../consents.js';
import type { Patient } from '../patients.js';
import { isOpenTask, OPEN_STATUSES, TASK_SCOPE, urasOfParty } from './tasks.js';
import { type Reached, Walk } from './walk.js';

/** What the holder has given the caller of one resource. */
export interface Granted {
  readonly scopes: readonly string[];
  /** Whose grants they are. For a resource that tells no owner, this is how its patient is known. */
  readonly patient: Patient | undefined;
  /** The Consents that were weighed, whose exceptions hold for the answer too. */
  readonly consents: readonly AccessConsent[];
  /** Whether those grants also open another resource, such as an entry of a granted document. */
  opens(resource: Element): Promise<boolean>;
}

/** A granted Composition or Task. */
interface Root {
  readonly key: string;
  readonly scope: string;
  readonly owner: Owner;
}

/** Where to look first. Nothing in here opens a resource: each grant and each step from it is read anew. */
const hints = new Cache(60);

/** Finds the grants that open a resource to the caller's organisation: Consents, and for `withTasks` also Tasks. */
export class Grants {
  private readonly hintKey: string;

  constructor(
    private readonly server: ConsentServer,
    private readonly consents: Consents,
    private readonly withTasks: boolean,
  ) {
    this.hintKey = `${server.addresses.publicUrl} ${consents.requester.subject.ura}`;
  }

  /** `isOwnerKnown`: the resource is `patient`'s, or about no patient. Otherwise only a grant can tell whose it is. */
  async on(
    key: string,
    resource: Element | undefined,
    patient: Patient | undefined,
    isOwnerKnown: boolean,
  ): Promise<Granted> {
    // A release names its patient. So a permit without one cannot open a resource without one.
    const naming = (await this.consents.search({ data: key })).filter(
      ({ owner, provisions }) =>
        isOwnerKnown || owner.kind === 'patient' || !provisions.some(({ type }) => type === 'permit'),
    );
    const ofPatient = (one: Patient | undefined): Promise<Granted> => this.ofPatient(key, resource, one, naming);
    if (patient) return ofPatient(patient);
    const none: Granted = { scopes: [], patient, consents: [], opens: async () => false };
    const owners = naming
      .filter(({ provisions }) => dataIn(provisions).some((data) => data.key === key))
      .map(({ owner }) => owner);
    // Nor can it be told whose it is when the Consents of two patients lay claim to it.
    if (!isOwnerKnown && owners.filter(({ kind }) => kind === 'patient').reduce(together, NOBODY).kind === 'several')
      return none;
    for await (const owner of this.candidates(key, owners)) {
      if (owner.kind !== 'patient' && !isOwnerKnown) continue;
      const granted = await ofPatient(await this.patientOf(owner));
      if (granted.scopes.length > 0) return granted;
    }
    return none;
  }

  /** What the grants that lead to `key` open, whomever they are for. Empty when none leads to it. */
  async around(key: string, patient: Patient | undefined): Promise<Reached[]> {
    const consents = patient
      ? [...(await this.consents.of(patient)), ...(await this.consents.search({ data: key }))]
      : await this.consents.search({ action: 'access' });
    const roots = new Set(consents.flatMap(({ provisions }) => compositionsIn(provisions)));
    for await (const task of this.openTasks(patient)) roots.add(keyOf(task));
    const found: Reached[] = [];
    for (const root of roots) {
      const reached = await this.walk(root, async () => true).all();
      if (reached.has(key)) found.push(reached);
    }
    return found;
  }

  private async ofPatient(
    key: string,
    resource: Element | undefined,
    patient: Patient | undefined,
    naming: readonly StoredConsent[],
  ): Promise<Granted> {
    const person = patient && (await this.consents.person(patient));
    // A resource may have been refiled since another patient's grant named it.
    const fitting = naming.filter(({ owner }) => owner.kind === 'unnamed' || belongsTo(owner, person));
    const consents = [...(await this.consents.of(patient)), ...fitting];
    const stateOf = async (
      scope: string,
      at: string,
      element: Element | undefined,
    ): Promise<'denied' | 'granted' | undefined> => {
      const { permits, denies } = evaluate(consents, scope, await this.consents.factsOf(at, element, consents));
      if (denies.some(({ type }) => type === 'deny')) return 'denied';
      return permits.some(isGrant) ? 'granted' : undefined;
    };

    const scopes = new Set<string>();
    for (const scope of new Set(consents.flatMap((consent) => consent.scopes))) {
      if ((await stateOf(scope, key, resource)) === 'granted') scopes.add(scope);
    }
    const walks: Walk[] = [];
    for await (const root of this.rootsIn(consents, patient, resource)) {
      if ((scopes.has(root.scope) && root.key !== key) || (await stateOf(root.scope, key, resource)) === 'denied')
        continue;
      const walk = this.walk(root.key, async (step) => {
        const owner = ownerOf(step, this.server, []);
        const state = await stateOf(root.scope, keyOf(step), step);
        if (keyOf(step) === root.key && step.resourceType === 'Composition' && state !== 'granted') return false;
        return state !== 'denied' && (owner.kind === 'patient' ? belongsTo(owner, person) : owner.kind !== 'several');
      });
      const isItself = root.key === key && (root.scope === TASK_SCOPE || scopes.has(root.scope));
      if (!isItself && (root.key === key || !(await this.leadsTo(walk, key)))) continue;
      scopes.add(root.scope);
      walks.push(walk);
      if (root.scope === TASK_SCOPE) break;
    }
    if (scopes.size > 0 && patient?.id) hints.put(this.hintKey, patient.id);

    const opens = async (other: Element): Promise<boolean> => {
      if (keyOf(other) === key) return true;
      for (const walk of walks) if ((await walk.all()).has(keyOf(other))) return true;
      for (const scope of scopes) if ((await stateOf(scope, keyOf(other), other)) === 'granted') return true;
      return false;
    };
    return { scopes: [...scopes], patient, consents, opens };
  }

  /** The patients whose grants may lead to a resource that has none of its own, the cheapest to find first. */
  private async *candidates(key: string, naming: readonly Owner[]): AsyncGenerator<Owner> {
    yield* naming;
    const latest = hints.peek(this.hintKey);
    if (latest) yield patientOwner({ id: latest });
    // No server can search Consents or Tasks by the caller's URA, so all that are in force are listed.
    for await (const root of this.rootsIn(await this.consents.search({ action: 'access' }), undefined, undefined)) {
      const walk = this.walk(root.key, async () => true);
      if ((this.earlier(walk) ?? (await this.walkAndNote(walk))).has(key)) yield root.owner;
    }
  }

  private async *rootsIn(
    consents: readonly StoredConsent[],
    patient: Patient | undefined,
    resource: Element | undefined,
  ): AsyncGenerator<Root> {
    for (const { scopes, provisions, owner } of consents) {
      const forCaller = provisions.filter(({ applies, isExplicit }) => applies && isExplicit);
      for (const key of compositionsIn(forCaller)) yield { key, scope: scopes[0] ?? '', owner };
    }
    const { ura } = this.consents.requester.subject;
    for await (const task of this.openTasks(patient, resource)) {
      const owners = await urasOfParty(task, 'owner', this.consents.resources, this.server.addresses);
      if (ura && owners.join() === ura)
        yield { key: keyOf(task), scope: TASK_SCOPE, owner: ownerOf(task, this.server, []) };
    }
  }

  /** The holder's own open Tasks for this patient, or for any. `resource` is tried first, as it may be the Task itself. */
  private async *openTasks(patient: Patient | undefined, resource?: Element): AsyncGenerator<Element> {
    if (!this.withTasks) return;
    const { lookup, addresses } = this.server;
    const { requester, resources } = this.consents;
    const person = patient && (await this.consents.person(patient));
    const status = OPEN_STATUSES.join(',');
    const references = person?.ids?.map((id) => `Patient/${id}`).join(',');
    const sources = [
      async () => (resource?.resourceType === 'Task' ? [resource] : []),
      async () =>
        person && !references
          ? []
          : lookup.search('Task', { status, _count: '500', ...(references && { patient: references }) }),
      async () => (person ? lookup.searchUnlinked('Task', { status }) : []),
    ];
    for (const source of sources) {
      for (const task of await source()) {
        const owner = ownerOf(task, this.server, []);
        if (owner.kind !== 'patient' || (person && !belongsTo(owner, person)) || !isOpenTask(task, requester.now))
          continue;
        if ((await urasOfParty(task, 'requester', resources, addresses)).join() !== requester.holderUra) continue;
        resources.add(task);
        yield task;
      }
    }
  }

  private async leadsTo(walk: Walk, key: string): Promise<boolean> {
    const earlier = this.earlier(walk);
    return (earlier && (await walk.stillLeadsTo(key, earlier))) || (await this.walkAndNote(walk)).has(key);
  }

  private earlier({ root }: Walk): Reached | undefined {
    const noted = hints.peek(`${this.hintKey} ${root}`);
    return noted ? new Map(JSON.parse(noted) as [string, string][]) : undefined;
  }

  private async walkAndNote(walk: Walk): Promise<Reached> {
    const reached = await walk.all();
    hints.put(`${this.hintKey} ${walk.root}`, JSON.stringify([...reached]));
    return reached;
  }

  private walk(root: string, isPassable: (resource: Element) => Promise<boolean>): Walk {
    return new Walk(root, this.consents.resources, this.server.addresses, isPassable);
  }

  private async patientOf(owner: Owner): Promise<Patient | undefined> {
    return owner.kind === 'patient' ? this.server.patients.find(owner) : undefined;
  }
}

function compositionsIn(provisions: readonly Provision[]): string[] {
  const named = dataIn(provisions.filter(({ type }) => type === 'permit'));
  return named.flatMap(({ key, isLocal }) => (isLocal && key?.startsWith('Composition/') ? key : []));
}
