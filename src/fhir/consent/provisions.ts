// Reads a Consent of R4 or STU3 as a tree of provisions, as they bear on one requester.

import type { Addresses } from '../addresses.js';
import { type Element, select, soleValueAt } from '../document/document.js';
import { without, withoutEmpty } from '../document/view.js';
import { readIdentifier, tokenOf, urasIn } from '../identifiers.js';
import { allOf, type Match } from '../match.js';
import { isInForce } from '../period.js';
import type { Reference } from '../references.js';
import { keyOf, linksIn, referencesOf } from '../references.js';
import type { FhirVersion } from '../request/request.js';
import { hasUndefined, leastKept } from '../structure/faults.js';
import { Actors, isCustodian, RANK, type Requester } from './actors.js';
import { type Conditions, conditionsOf, isAnother, isForEmergency, UNCONDITIONAL } from './conditions.js';
import {
  DATA_ELEMENTS,
  descendants,
  exceptionsOf,
  has,
  hasPolicyRule,
  isAccessRule,
  mayBeObjection,
  type PolicyScopes,
  PRIVACY,
  scopesOf,
} from './scopes.js';
import { type Selectors, selectorsOf } from './selectors.js';

const SELECTING = ['class', 'code', ...DATA_ELEMENTS];

/** A Consent about who may see data, as opposed to a treatment directive. */
export interface AccessConsent {
  readonly key: string;
  readonly scopes: readonly string[];
  readonly root: Provision;
  /** Every provision in it, the root included. */
  readonly provisions: readonly Provision[];
  /** The keys or identifiers of the form that the patient signed for a privacy Consent. */
  readonly sources: readonly string[];
  /** Its permits are exceptions to its own denies, and open nothing else. */
  readonly isObjectionOnly: boolean;
}

/** What a Consent is read against. */
export interface ConsentContext {
  readonly requester: Requester;
  readonly addresses: Addresses;
  readonly version: FhirVersion;
  readonly policyScopes: PolicyScopes;
  /** By key, the stored resources that its actors lead to. */
  readonly actors: ReadonlyMap<string, Element>;
}

export interface Provision {
  /** Without a type it only passes its conditions on to its exceptions. */
  readonly type: 'permit' | 'deny' | undefined;
  /** Whether it is for this holder, time, caller, purpose and action. */
  readonly applies: Match;
  /** Whether it is for this holder and time. */
  readonly inForce: Match;
  readonly recipientRank: number;
  /** A permit that names the holder, the caller and the action `access`, in a Consent of one scope. Only that opens anything. */
  readonly isExplicit: boolean;
  /** All of them must select a resource. None: the whole record. */
  readonly selectors: readonly Selectors[];
  /** A permit that means "only this data", and so withholds the rest. */
  readonly isLimit: boolean;
  readonly exceptions: readonly Provision[];
}

/** How a Consent is read. */
interface Way {
  readonly actors: Actors;
  readonly addresses: Addresses;
  readonly isInDoubt: boolean;
  /** Takes each provision that `mayBeDeny` for one. */
  readonly isWary: boolean;
}

interface Parent {
  readonly type: Provision['type'];
  readonly conditions: Conditions;
  /** Its conditions without those that a permit added. */
  readonly beyondPermits: Conditions;
  readonly selectors: readonly Selectors[];
}

/** Whether it takes anything from anyone, and so shows that the patient has a restriction. */
export function isRestrictive({ provisions }: AccessConsent): boolean {
  return provisions.some(({ type, isLimit }) => type === 'deny' || isLimit);
}

/** All the data that these provisions name. */
export function dataIn(provisions: readonly Provision[]): Selectors['data'] {
  return provisions.flatMap(({ selectors }) => selectors.flatMap(({ data }) => data));
}

/** Whether any of it also means what is linked to the resource that it names. */
export function goesByLinks(data: Selectors['data']): boolean {
  return data.some(({ meaning }) => meaning === 'related' || meaning === 'dependents');
}

/** The data that it names, straight from a stored Consent. */
export function dataNamedIn(consent: Element, addresses: Addresses): Reference[] {
  const references = [consent, ...descendants(consent)].flatMap((provision) => select(provision, 'data.reference'));
  return references.flatMap((reference) => referencesOf(reference, addresses));
}

/** Whether `readConsent` may find a rule in it. */
export function mayGovernAccess(consent: Element, version: FhirVersion): boolean {
  if (consent.resourceType !== 'Consent') return false;
  return isAccessRule(consent) || (hasUndefined(consent, version) && isAccessRule(leastKept(consent, version)));
}

/**
 * The ways to read an access Consent, of which all hold. It never fails. With `isInDoubt`, as for any part that cannot
 * be read, its denies hold and its permits give nothing.
 *
 * Four things may hide an objection: an element that FHIR does not define, a category that we do not know, another
 * `organization` as its keeper while the holder may be its custodian, and permits within a provision without a type.
 * Such a Consent is also read as an objection.
 */
export function readConsent(consent: Element, context: ConsentContext, isInDoubt = false): AccessConsent[] {
  const { requester, addresses, version, policyScopes } = context;
  // Most are plain treatment directives.
  if (!mayGovernAccess(consent, version)) return [];
  const hasStray = hasUndefined(consent, version);
  const actors = new Actors(consent, requester, addresses, context.actors);
  const reading = (form: Element, scopes: readonly string[], isObjectionOnly: boolean): AccessConsent[] => {
    if (!isAccessRule(form)) return [];
    const read = (isWary: boolean): AccessConsent => ({
      ...readProvisions(form, scopes, { actors, addresses, isInDoubt, isWary }),
      isObjectionOnly: isObjectionOnly || isWary,
    });
    return scopes.includes(PRIVACY) && form.children('provision').some(mayBeDeny)
      ? [read(false), read(true)]
      : [read(false)];
  };
  const isOurs = (uras: readonly string[]): boolean => !isAnother(uras, requester.holderUra);
  const isKeptElsewhere =
    !consent.children('organization').map(urasIn).every(isOurs) &&
    [consent, ...descendants(consent)].some((provision) => actors.custodiansOf(provision).some(isOurs));
  const objections = [consent, ...(hasStray ? [leastKept(consent, version)] : [])].flatMap((stored) => {
    const form = isKeptElsewhere ? without(stored, 'organization') : stored;
    return [
      ...(form === consent ? [] : reading(form, scopesOf(form), true)),
      ...(mayBeObjection(form, policyScopes) ? reading(form, [PRIVACY], true) : []),
    ];
  });
  return [...reading(consent, scopesOf(consent), false), ...objections];
}

function readProvisions(
  consent: Element,
  scopes: readonly string[],
  { actors, addresses, isInDoubt, isWary }: Way,
): Omit<AccessConsent, 'isObjectionOnly'> {
  const isPrivacy = scopes.includes(PRIVACY);
  const provisions: Provision[] = [];

  const read = (stored: Element, type: Provision['type'], parent: Parent): Provision => {
    // An empty element must not narrow a deny. In a permit it leaves doubt.
    const element = type === 'permit' ? stored : withoutEmpty(stored);
    // "X may see all but this" does not mean that others may see it. So a permit does not narrow a privacy deny within it.
    const outer =
      isPrivacy && type === 'deny'
        ? { ...parent.beyondPermits, inTime: parent.conditions.inTime, inForce: parent.conditions.inForce }
        : parent.conditions;
    const conditions = conditionsOf(element, type === 'deny', outer, actors);
    const own = selectorsOf(element, type === 'deny', addresses);
    // Under a permit, an exception stands on its own selectors: a deny takes that data away, and a permit adds it.
    const inherited = parent.type === 'permit' && (own || type === 'deny') ? [] : parent.selectors;
    const selectors = own ? [...inherited, own] : inherited;
    const { inForce, namesHolder, recipient, purpose, actions } = conditions;
    const isAccess = actions?.some((action) => action === 'access' || (isPrivacy && action === 'disclose'));
    const isExplicit = scopes.length === 1 && namesHolder && recipient.rank >= RANK.organization && isAccess === true;
    const isLimit = isPrivacy ? !parent.type : isExplicit && !selectors.some(({ data }) => data.length > 0);
    const inner: Parent = {
      type: type ?? parent.type,
      conditions,
      selectors,
      beyondPermits: type === 'permit' ? parent.beyondPermits : conditions,
    };
    const provision: Provision = {
      type,
      applies: allOf([
        inForce,
        recipient.match,
        purpose[type ?? 'deny'],
        !actions || isAccess || undefined,
        type !== 'permit' || conditions.isSurelyHere || undefined,
      ]),
      inForce,
      recipientRank: recipient.rank,
      isExplicit,
      selectors,
      isLimit: type === 'permit' && selectors.length > 0 && isLimit,
      exceptions: exceptionsOf(stored)
        .filter((one) => type !== 'deny' || !repeatsDeny(one, exceptionsOf(stored)))
        .map((one) => read(one, typeOf(one) ?? impliedType(one, inner.type, isPrivacy, isWary), inner)),
    };
    provisions.push(provision);
    return provision;
  };

  // An R4 opt-out has no period of its own, so that of a root provision which says nothing else serves.
  const untyped = consent.children('provision').filter((root) => !typeOf(root));
  const start = {
    ...UNCONDITIONAL,
    inTime: allOf([
      isInForce(
        untyped.flatMap((root) => root.children('period')),
        actors.requester.now,
      ),
      !isInDoubt || undefined,
    ]),
  };
  const top: Parent = { type: undefined, conditions: start, beyondPermits: start, selectors: [] };
  const root = read(consent, baseOf(consent, isPrivacy), top);
  const forms = isPrivacy ? [...consent.children('sourceReference'), ...consent.children('sourceAttachment')] : [];
  const links = forms.flatMap((form) => linksIn(form, addresses));
  const sources = [
    ...links.flatMap(({ kind, key }) => (kind === 'local' || kind === 'identifier' ? key : [])),
    ...(isPrivacy ? consent.children('sourceIdentifier') : []).flatMap((one) => readIdentifier(one).map(tokenOf)),
  ];
  return { key: keyOf(consent), scopes, root, provisions, sources };
}

/**
 * A provision without a type is an exception to what holds around it. Under a permit, that is a deny. HL7's own R4
 * examples also write "not this" and "not them" so: as an opt-in whose only provision names the data or the actor.
 */
function impliedType(
  provision: Element,
  around: Provision['type'],
  isPrivacy: boolean,
  isWary: boolean,
): Provision['type'] {
  if (around) return around === 'permit' ? 'deny' : undefined;
  const isException = exceptionsOf(provision).length === 0 ? namesAny(provision) : isWary && mayBeDeny(provision);
  return isPrivacy && isException ? 'deny' : undefined;
}

/** With permits for someone or for some purpose in it, such a provision may also be what those are exceptions to. */
function mayBeDeny(provision: Element): boolean {
  const inner = exceptionsOf(provision);
  const isException = (one: Element): boolean =>
    typeOf(one) === 'permit' &&
    has(one, ['actor', 'purpose']) &&
    (has(provision, DATA_ELEMENTS) || !has(one, SELECTING));
  return !typeOf(provision) && namesAny(provision) && inner.some(isException);
}

function namesAny(provision: Element): boolean {
  return has(provision, ['actor', ...SELECTING]);
}

/** What holds where no provision says otherwise. STU3 has its period, actors and data on the Consent itself. */
function baseOf(consent: Element, isPrivacy: boolean): Provision['type'] {
  // "Nothing but these resources" is one way to write a grant, and says nothing about the holder's other grants.
  const permits = descendants(consent).filter((provision) => typeOf(provision) === 'permit');
  if (!isPrivacy && permits.length > 0 && permits.every((permit) => permit.children('data').length > 0))
    return undefined;
  const roots = consent.children('provision');
  // In R4, a root deny spells the opt-out out, and a root provision spells the opt-in out.
  if (hasPolicyRule(consent, /opt-?out/i))
    return roots.some((root) => soleValueAt(root, 'type') === 'deny') ? undefined : 'deny';
  return hasPolicyRule(consent, /opt-?in/i) && roots.length === 0 ? 'permit' : undefined;
}

/**
 * HL7's STU3 example `Emergency` repeats its opt-out as a deny that names only the custodian, beside the permit for an
 * emergency there. Beside a permit for somewhere else or for anywhere, such a deny still means "but not from here".
 */
function repeatsDeny(exception: Element, siblings: readonly Element[]): boolean {
  const saysNothing = (part: Element): boolean => part.name === 'type' || (part.name === 'actor' && isCustodian(part));
  const custodiansIn = (provision: Element): string[] =>
    provision
      .children('actor')
      .filter(isCustodian)
      .flatMap((actor) => linksIn(actor).map(({ key }) => key));
  const isAsSpecific = (permit: Element): boolean =>
    isForEmergency(permit) ||
    (custodiansIn(permit).length > 0 && custodiansIn(exception).every((key) => custodiansIn(permit).includes(key)));
  return (
    soleValueAt(exception, 'type') === 'deny' &&
    exception.children().every(saysNothing) &&
    siblings.filter((one) => typeOf(one) === 'permit').every(isAsSpecific)
  );
}

function typeOf(provision: Element): Provision['type'] {
  const type = soleValueAt(provision, 'type');
  // A type that we do not know may be a deny.
  return type === undefined || type === 'permit' ? type : 'deny';
}
