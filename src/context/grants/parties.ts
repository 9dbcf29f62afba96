// Which organisation a Task's requester or owner is.

import type { Addresses } from '../../fhir/addresses.js';
import { type Element, select, valueAt, valuesAt } from '../../fhir/document/document.js';
import { urasIn } from '../../fhir/ownership/patient.js';
import { spellingsOf } from '../../fhir/ownership/rules.js';
import { localKey } from '../../fhir/references.js';
import type { StoredResources } from '../stored-resources.js';

/** The elements that lead from a party to the organisation that it is part of. */
export const PARTY_ELEMENTS: ReadonlyMap<string | undefined, string> = new Map([
  ['HealthcareService', 'providedBy'],
  ['PractitionerRole', 'organization'],
  ['Organization', 'partOf'],
]);
const MAX_STEPS = 4;

/** Stands among the URAs for a party that is not stored, or not yet. */
export const UNRESOLVED = '?';

type Role = 'requester' | 'owner';

/** Finds the URAs of a Task's parties, whether it names them outright or through other resources. */
export class Parties {
  constructor(
    private readonly resources: StoredResources,
    private readonly addresses: Addresses,
  ) {}

  /** Whether this organisation, and no other, has that role in a stored Task. */
  async is(task: Element, role: Role, ura: string | undefined): Promise<boolean> {
    const uras = await this.urasOf(referencesOf(task, role), task, 0);
    return uras.length > 0 && uras.every((one) => one === ura);
  }

  /**
   * Every URA that could be the requester's once a written Task is stored. A lenient server drops what its FHIR version
   * does not know and mends what is misspelled, so each part of the element counts.
   */
  possibleRequesters(task: Element): Promise<string[]> {
    const withParts = (element: Element): Element[] => [element, ...element.children().flatMap(partsOf)];
    const partsOf = (element: Element): Element[] => (element.name === 'extension' ? [] : withParts(element));
    const elements = spellingsOf('requester').flatMap((name) => task.children(name));
    return this.urasOf(elements.flatMap(withParts), task, 0);
  }

  /** Fetches the parties of many Tasks in batches. */
  async prefetch(tasks: readonly Element[]): Promise<void> {
    let references = tasks.flatMap((task) => [...referencesOf(task, 'requester'), ...referencesOf(task, 'owner')]);
    for (let step = 0; step < MAX_STEPS && references.length > 0; step++) {
      const keys = new Set(references.flatMap(urlsToFollow).flatMap((url) => this.partyKey(url) ?? []));
      await this.resources.readAll(keys);
      const parties = await Promise.all([...keys].map((key) => this.resources.read(key)));
      references = parties.flatMap((party) => (party ? outerOf(party) : []));
    }
  }

  /** `container` is the resource in which `#id` is looked up. */
  private async urasOf(references: readonly Element[], container: Element, steps: number): Promise<string[]> {
    const uras = references.flatMap(urasIn);
    for (const url of references.flatMap(urlsToFollow)) {
      const key = this.partyKey(url);
      // A Practitioner, a Device or a resource on another server tells no organisation.
      if (!key && (localKey(url, this.addresses) || /^https?:/.test(url))) continue;
      const party = key
        ? await this.resources.read(key)
        : container.children('contained').find((one) => `#${valueAt(one, 'id')}` === url);
      if (!party || steps >= MAX_STEPS) uras.push(UNRESOLVED);
      else uras.push(...ownUras(party), ...(await this.urasOf(outerOf(party), key ? party : container, steps + 1)));
    }
    return uras;
  }

  private partyKey(url: string): string | undefined {
    const key = localKey(url, this.addresses);
    return PARTY_ELEMENTS.has(key?.split('/')[0]) ? key : undefined;
  }
}

/** STU3 has the requester as an agent, on behalf of an organisation. */
function referencesOf(task: Element, role: Role): Element[] {
  const paths = [`${role}.onBehalfOf`, `${role}.agent`, role];
  return paths.map((path) => select(task, path)).find((found) => found.length > 0) ?? [];
}

/** A URA as the identifier settles who is meant, unless it is repeated so that a server might keep another. */
function urlsToFollow(reference: Element): string[] {
  const isSingle = ['identifier', 'identifier.system'].every((path) => select(reference, path).length === 1);
  return isSingle && urasIn(reference).length > 0 ? [] : valuesAt(reference, 'reference');
}

function ownUras(party: Element): string[] {
  return party.resourceType === 'Organization' ? urasIn(party) : [];
}

/** The references to what a party is part of. An Organization with a URA of its own stands for itself. */
function outerOf(party: Element): Element[] {
  const name = PARTY_ELEMENTS.get(party.resourceType);
  return name && ownUras(party).length === 0 ? spellingsOf(name).flatMap((one) => party.children(one)) : [];
}
