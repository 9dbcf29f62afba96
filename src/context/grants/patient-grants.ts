// Whether the grants of one patient open one resource. This is where access is given.

import { evaluate, isGrant } from '../../fhir/consent/evaluate.js';
import { type AccessConsent, dataIn, type Provision } from '../../fhir/consent/provisions.js';
import type { Element } from '../../fhir/document/document.js';
import { ownerOf } from '../../fhir/ownership/owner-of.js';
import { belongsTo } from '../../fhir/ownership/patient.js';
import { keyOf } from '../../fhir/references.js';
import type { ConsentServer, Consents } from '../consents.js';
import type { Patient } from '../patients.js';
import type { Related } from '../related.js';
import type { Hints } from './hints.js';
import { TASK_SCOPE, type Tasks } from './tasks.js';
import { Walk } from './walk.js';

/** The resource that a request is about. */
export interface Asked {
  readonly key: string;
  /** What a handover must lead to: the key, with the version if an older one is asked for. */
  readonly target: string;
  readonly resource: Element | undefined;
  /** What a handover merely leads to can be read, and not changed. */
  readonly isChange: boolean;
  /** Set when the request will likely be allowed without a grant, and so is not worth a new walk each time. */
  readonly isSparing: boolean;
}

/** What a request's look-ups of grants go through. `tasks` is absent unless a policy takes Tasks as grants. */
export interface GrantSources {
  readonly server: ConsentServer;
  readonly consents: Consents;
  readonly tasks: Tasks | undefined;
  readonly hints: Hints;
}

/** One scope's grant on the resource. With `walk`, it is a handover, which opens more than that resource. */
export interface Opening {
  readonly scope: string;
  readonly walk?: Walk;
}

export class PatientGrants {
  private readonly related: Related;

  /** `person` has the ids of all the patient's records. `weighed` are their Consents. */
  constructor(
    private readonly sources: GrantSources,
    private readonly person: Patient | undefined,
    private readonly weighed: readonly AccessConsent[],
  ) {
    this.related = sources.consents.related(weighed, person);
  }

  /** One for each scope under which the resource is open. */
  async openings(asked: Asked): Promise<Opening[]> {
    const scopes = new Set(this.weighed.flatMap((consent) => consent.scopes));
    if (this.sources.tasks) scopes.add(TASK_SCOPE);
    const openings: Opening[] = [];
    for (const scope of scopes) {
      const opening = await this.opening(scope, asked);
      if (opening) openings.push(opening);
    }
    return openings;
  }

  /** Whether an opening extends to another resource, such as an entry of a granted document. */
  async extendsTo({ scope, walk }: Opening, other: Element): Promise<boolean> {
    const key = keyOf(other);
    return (await walk?.all())?.has(key) || (await this.ruling(scope, key, other)) === 'granted';
  }

  private async opening(scope: string, asked: Asked): Promise<Opening | undefined> {
    const { key, target, resource, isChange } = asked;
    const ruling = await this.ruling(scope, key, resource);
    if (ruling === 'denied') return undefined;
    // An older version may hold what has since been corrected, so only a reference to that version opens it.
    if (target === key) {
      // One that a grant only selects, by its visit or its author, may list anything.
      if (ruling === 'granted') return this.compositions(scope).includes(key) ? this.handover(scope, key) : { scope };
      const isTask = scope === TASK_SCOPE && resource?.resourceType === 'Task';
      if (isTask && (await this.sources.tasks?.isGrant(resource, this.person))) return this.handover(scope, key);
    }
    return isChange ? undefined : this.handoverLeadingTo(scope, asked);
  }

  /** The remembered ways of all handovers come first, or reading a second handover would walk the first each time. */
  private async handoverLeadingTo(scope: string, { target, isSparing }: Asked): Promise<Opening | undefined> {
    const { hints } = this.sources;
    const handovers: Required<Opening>[] = [];
    for await (const root of this.roots(scope)) {
      // A Composition that is asked for has been judged by its own ruling.
      if (root === target) continue;
      const handover = this.handover(scope, root);
      if (await hints.retraces(handover.walk, target)) return handover;
      handovers.push(handover);
    }
    for (const handover of handovers)
      if (await hints.walks(handover.walk, target, this.person?.id, isSparing)) return handover;
    return undefined;
  }

  /** The keys of the Compositions and Tasks from which the caller's handovers start. */
  private async *roots(scope: string): AsyncGenerator<string> {
    const { tasks } = this.sources;
    yield* new Set(this.compositions(scope));
    if (scope !== TASK_SCOPE || !tasks || !this.person) return;
    for await (const task of tasks.open(this.person)) if (await tasks.isGrant(task, this.person)) yield keyOf(task);
  }

  /** Those that the caller's grants name. */
  private compositions(scope: string): string[] {
    const ofScope = this.weighed.filter(({ scopes }) => scopes.includes(scope));
    return ofScope.flatMap(({ provisions }) => compositionsIn(provisions.filter(isForCaller)));
  }

  private handover(scope: string, root: string): Required<Opening> {
    const { server, consents } = this.sources;
    const isPassable = async (step: Element): Promise<boolean> => {
      const ruling = await this.ruling(scope, keyOf(step), step);
      if (keyOf(step) === root && step.resourceType === 'Composition' && ruling !== 'granted') return false;
      const owner = ownerOf(step, server, []);
      return (
        ruling !== 'denied' && (owner.kind === 'patient' ? belongsTo(owner, this.person) : owner.kind !== 'several')
      );
    };
    const prepare = (steps: readonly Element[]): Promise<void> => this.related.prefetch(steps);
    return { scope, walk: new Walk(root, consents.reader, server.addresses, { prepare, isPassable }) };
  }

  /** What the Consents of one scope say about a resource by itself. A deny beats every grant. */
  private async ruling(
    scope: string,
    key: string,
    resource: Element | undefined,
  ): Promise<'denied' | 'granted' | undefined> {
    const facts = await this.related.factsOf(key, resource);
    const { permits, denies } = evaluate(this.weighed, scope, facts);
    if (denies.some(({ type }) => type === 'deny')) return 'denied';
    return permits.some(isGrant) ? 'granted' : undefined;
  }
}

export function isForCaller({ applies, isExplicit }: Provision): boolean {
  return applies === true && isExplicit;
}

/** The keys of the Compositions that these provisions permit. */
export function compositionsIn(provisions: readonly Provision[]): string[] {
  const named = dataIn(provisions.filter(({ type }) => type === 'permit'));
  return named.flatMap(({ key, isLocal }) => (isLocal && key?.startsWith('Composition/') ? key : []));
}
