// Whom a provision is for. An actor counts by its identifier, as IHE PCF has it. A literal reference counts by the
// identifier of the resource that it leads to. No caller can change that: see authorize/parties.ts.

import type { Addresses } from '../addresses.js';
import { type Element, select, soleValueAt, valuesAt } from '../document/document.js';
import {
  FACILITY_SYSTEM,
  type Identifier,
  identifiersOf,
  isAmong,
  ROLE_SYSTEM,
  readIdentifier,
  URA_SYSTEM,
  UZI_SYSTEM,
  urasIn,
} from '../identifiers.js';
import { allOf, anyOf, type Match } from '../match.js';
import { isInForce } from '../period.js';
import { isLocal, type Reference, referencesOf } from '../references.js';
import { descendants, has, RECIPIENT_ROLES } from './scopes.js';

/** Who asks, of whom and why. */
export interface Requester {
  readonly holderUra: string;
  readonly subject: {
    readonly ura: string | undefined;
    readonly facilityTypes: readonly string[];
    /** UZI numbers: the user's, and that of the practitioner under whose mandate they act. */
    readonly users: readonly string[];
    readonly roles: readonly string[];
  };
  /** Each purpose code that the request counts as. */
  readonly purposes: readonly string[];
  readonly now: number;
}

export interface Recipient {
  readonly match: Match;
  /** How closely it names the caller: one of the ranks below. */
  readonly rank: number;
}

export const RANK = { anyone: 0, category: 1, organization: 2, person: 3 } as const;
export const ANY_RECIPIENT: Recipient = { match: true, rank: RANK.anyone };

type Kind = readonly [rank: number, held: (subject: Requester['subject']) => readonly string[]];

const KINDS: ReadonlyMap<string, Kind> = new Map<string, Kind>([
  [URA_SYSTEM, [RANK.organization, ({ ura }) => (ura ? [ura] : [])]],
  [UZI_SYSTEM, [RANK.person, ({ users }) => users]],
  [ROLE_SYSTEM, [RANK.category, ({ roles }) => roles]],
  [FACILITY_SYSTEM, [RANK.category, ({ facilityTypes }) => facilityTypes]],
]);

/** An actor that we cannot place may be this very user. */
const UNPLACED: Recipient = { match: undefined, rank: RANK.person };

/**
 * How each type of actor names a caller: by an identifier of its own, or through the actors at a path. None leads from
 * a person or a department to its organisation. `elements` are all that the answer depends on.
 */
export const ACTOR_TYPES: ReadonlyMap<string | undefined, ActorType> = new Map<string, ActorType>([
  ['Organization', { system: URA_SYSTEM, elements: ['identifier'] }],
  ['Practitioner', { system: UZI_SYSTEM, elements: ['identifier'] }],
  ['PractitionerRole', { path: 'practitioner', elements: ['practitioner', 'active', 'period'] }],
  ['Group', { path: 'member.entity', elements: ['member', 'active', 'actual'] }],
]);

interface ActorType {
  readonly system?: string;
  readonly path?: string;
  readonly elements: readonly string[];
}

/** A Group in a Group, of roles, of practitioners. */
export const MAX_ACTOR_STEPS = 4;

export function isCustodian(actor: Element): boolean {
  const roles = valuesAt(actor, 'role.coding.code');
  return roles.includes('CST') && !roles.some((role) => RECIPIENT_ROLES.includes(role));
}

/** The stored actors that a Consent or another actor leads to, and that must be fetched to place it. */
export function actorsIn(resource: Element, addresses: Addresses): Reference[] {
  const path = ACTOR_TYPES.get(resource.resourceType)?.path;
  const own = path
    ? select(resource, path)
    : [
        ...resource.children('organization'),
        ...[resource, ...descendants(resource)].flatMap((provision) => select(provision, 'actor.reference')),
      ];
  return [
    ...own
      .filter((party) => !identifiersOf(party).some(({ system }) => KINDS.has(system)))
      .flatMap((party) => referencesOf(party, addresses))
      .filter((reference) => isLocal(reference) && ACTOR_TYPES.has(reference.type)),
    ...resource.children('contained').flatMap((contained) => actorsIn(contained, addresses)),
  ];
}

/** Places the actors of one Consent. `stored` has what `actorsIn` asks for. */
export class Actors {
  constructor(
    private readonly consent: Element,
    readonly requester: Requester,
    private readonly addresses: Addresses,
    private readonly stored: ReadonlyMap<string, Element>,
  ) {}

  /** Undefined when the provision names no actor but the custodian. */
  recipientOf(provision: Element, isDeny: boolean): Recipient | undefined {
    const actors = provision.children('actor').filter((actor) => !isCustodian(actor));
    return actors.length > 0
      ? alternatives(
          actors.map((actor) => this.matchActor(actor)),
          isDeny,
        )
      : undefined;
  }

  /** The URAs of each custodian. */
  custodiansOf(provision: Element): string[][] {
    return custodiansIn(provision).map((party) => this.urasOf(party));
  }

  /** The URAs of each `organization`, also where only the Organization that it refers to has them. */
  keepersOf(provision: Element): string[][] {
    return provision.children('organization').map((party) => this.urasOf(party));
  }

  /** Whether it names no custodian, or this holder. A resource of the holder's own without a URA counts as that. */
  isInCustodyHere(provision: Element): boolean {
    const isHolder = (party: Element): boolean =>
      this.urasOf(party).length > 0
        ? this.urasOf(party).includes(this.requester.holderUra)
        : referencesOf(party, this.addresses).some(({ kind }) => kind === 'local' || kind === 'contained');
    return custodiansIn(provision).length === 0 || custodiansIn(provision).some(isHolder);
  }

  private urasOf(party: Element): string[] {
    const target = urasIn(party).length === 0 ? this.targetOf(party, this.consent) : undefined;
    return urasIn(target?.resourceType === 'Organization' ? target : party);
  }

  private matchActor(actor: Element): Recipient {
    const roles = select(actor, 'role.coding');
    const categories = roles.flatMap((coding) => this.matchIdentifiers(readIdentifier(coding, 'code')) ?? []);
    const parties = actor.children('reference');
    const isNamed = parties.some((party) => has(party, ['reference', 'identifier'])) || categories.length === 0;
    const conditions = isNamed ? [this.matchOne(parties, this.consent, 0), ...categories] : categories;
    // An author or a grantor is no recipient, so whom such a provision is for stays unknown.
    const receives =
      roles.length === 0 ||
      categories.length > 0 ||
      roles.some((coding) => RECIPIENT_ROLES.includes(soleValueAt(coding, 'code') ?? ''));
    return {
      match: receives ? allOf(conditions.map(({ match }) => match)) : undefined,
      rank: Math.max(...conditions.map(({ rank }) => rank)),
    };
  }

  /** `parties` should be one Reference. `container` is the resource in which `#id` is looked up. */
  private matchOne(parties: readonly Element[], container: Element, steps: number): Recipient {
    const match = (party: Element): Recipient => {
      const named = this.matchIdentifiers(identifiersOf(party));
      const target = named || steps === MAX_ACTOR_STEPS ? undefined : this.targetOf(party, container);
      if (!target) return named ?? UNPLACED;
      return this.matchResource(target, target.name === 'contained' ? container : target, steps + 1);
    };
    return agreed(parties.map(match)) ?? UNPLACED;
  }

  private matchResource(actor: Element, container: Element, steps: number): Recipient {
    const { system, path } = ACTOR_TYPES.get(actor.resourceType) ?? {};
    if (has(actor, ['modifierExtension'])) return UNPLACED;
    if (!path) return this.matchIdentifiers(identifiersOf(actor).filter((one) => one.system === system)) ?? UNPLACED;
    const { match, rank } =
      actor.resourceType === 'Group'
        ? this.matchGroup(actor, container, steps)
        : this.matchOne(select(actor, path), container, steps);
    // A role or a Group that has ended gives nothing, and a deny of it may still be meant for these people.
    const isInUse = soleValueAt(actor, 'active') !== 'false' && isInForce(actor.children('period'), this.requester.now);
    return { match: allOf([match, isInUse || undefined]), rank };
  }

  /** One that is not `actual` describes its members, and does not list them. */
  private matchGroup(group: Element, container: Element, steps: number): Recipient {
    const members = group.children('member').map((member): Recipient => {
      const { match, rank } = this.matchOne(member.children('entity'), container, steps);
      const isMember =
        soleValueAt(member, 'inactive') !== 'true' && isInForce(member.children('period'), this.requester.now);
      return { match: has(member, ['modifierExtension']) ? undefined : allOf([match, isMember]), rank };
    });
    return soleValueAt(group, 'actual') === 'true' && members.length > 0 ? alternatives(members) : UNPLACED;
  }

  private matchIdentifiers(identifiers: readonly Identifier[]): Recipient | undefined {
    const matches = identifiers.flatMap(({ system, value }) => {
      const [rank, held] = KINDS.get(system) ?? [];
      const values = held?.(this.requester.subject) ?? [];
      return rank === undefined ? [] : { match: values.length > 0 ? isAmong(value, values) : undefined, rank };
    });
    return agreed(matches);
  }

  private targetOf(party: Element, container: Element): Element | undefined {
    const [reference, ...more] = referencesOf(party, this.addresses);
    if (!reference || more.length > 0) return undefined;
    if (isLocal(reference)) return this.stored.get(reference.key);
    const found = container.children('contained').filter((one) => `#${soleValueAt(one, 'id')}` === reference.key);
    return found.length === 1 ? found[0] : undefined;
  }
}

function custodiansIn(provision: Element): Element[] {
  return provision.children('actor').flatMap((actor) => (isCustodian(actor) ? actor.children('reference') : []));
}

/** A deny is as specific as any of its actors that may be the caller. */
function alternatives(named: readonly Recipient[], isDeny = false): Recipient {
  const match = anyOf(named.map((one) => one.match));
  const ranks = named.flatMap((one) => (one.match === match || (isDeny && one.match === undefined) ? one.rank : []));
  return { match, rank: ranks.reduce((highest, rank) => Math.max(highest, rank), 0) };
}

/** An element that should name one party, and names several, cannot be placed unless they all come to the same. */
function agreed([first, ...more]: readonly Recipient[]): Recipient | undefined {
  return more.every(({ match, rank }) => match === first?.match && rank === first?.rank) ? first : UNPLACED;
}
