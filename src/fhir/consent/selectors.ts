// Which data a provision is about.

import type { Addresses } from '../addresses.js';
import { type Element, soleValueAt, valuesAt } from '../document/document.js';
import { allOf, anyOf, type Match } from '../match.js';
import { type Interval, intervalOf, liesIn } from '../period.js';
import { isLocal, linksIn, readReference } from '../references.js';
import { coversLabel } from './codes.js';
import { datesOf } from './dates.js';
import { isContext, keysAt, UNTOLD_KEY } from './relations.js';

export interface Selectors {
  /** Alternatives. `key` is undefined for a target that is not given as a literal reference. */
  readonly data: readonly { readonly meaning: string; readonly key: string | undefined; readonly isLocal: boolean }[];
  readonly labels: readonly string[];
  /** On STU3 a permit needs all its labels. Otherwise they are alternatives. */
  readonly needsAllLabels: boolean;
  readonly periods: readonly Interval[];
  /** It has a `class` or a `code`, which IHE PCF forbids and we do not evaluate. */
  readonly isUnknown: boolean;
  /** They were written in a deny, and its exceptions may have taken them over. */
  readonly areDenied: boolean;
}

/** What the selectors test of one resource. */
export interface ResourceFacts {
  readonly key: string;
  readonly addresses: Addresses;
  /** Absent when the resource was not fetched, so that only its key is known. */
  readonly resource?: Element | undefined;
  /** False for what has no date, author or encounter of its own: the Patient, a Medication, a Binary. */
  readonly isClinical: boolean;
  /** The keys of what it says that it was made within, or is a part of, at any depth. It may hold UNTOLD_KEY. */
  readonly within: ReadonlySet<string>;
  /** The same through links to this server only. */
  readonly surelyWithin: ReadonlySet<string>;
  /** The keys of the resources whose deny with the meaning `related` covers it. It may hold UNTOLD_KEY. */
  readonly relatedTo: ReadonlySet<string>;
  /** The clinical resources that it contains. They cannot leave without each other. */
  readonly contained: readonly ResourceFacts[];
}

const AUTHORS = [
  ...['author', 'recorder', 'asserter', 'enterer', 'sender', 'orderer', 'expressedBy', 'informationSource', 'source'],
  ...['performer', 'performer.actor', 'practitioner.actor', 'requester', 'requester.agent'],
  ...['participant.individual', 'participant.actor', 'collection.collector'],
];
/** A person may write in a role or for an organisation, and the reference does not show that. */
const PROVIDERS = ['Practitioner', 'PractitionerRole', 'Organization', 'CareTeam'];

/** Undefined when the provision is about the whole record. */
export function selectorsOf(provision: Element, areDenied: boolean, addresses: Addresses): Selectors | undefined {
  const data = provision.children('data').map((item) => {
    const reference = readReference(soleValueAt(item, 'reference.reference') ?? '', addresses);
    return {
      meaning: soleValueAt(item, 'meaning') ?? 'instance',
      key: reference.type && reference.key,
      isLocal: isLocal(reference),
    };
  });
  const labels = provision.children('securityLabel').map((label) => soleValueAt(label, 'code') ?? '');
  const periods = provision.children('dataPeriod').map(intervalOf);
  const isUnknown = provision.children('class').length + provision.children('code').length > 0;
  return data.length + labels.length + periods.length > 0 || isUnknown
    ? { data, labels, needsAllLabels: provision.name !== 'provision', periods, isUnknown, areDenied }
    : undefined;
}

/** `asDeny` reads them as widely as a deny means them. A permit is never widened. */
export function selects(selectors: Selectors, facts: ResourceFacts, asDeny: boolean): Match {
  const { data, labels, periods, isUnknown } = selectors;
  const { resource, isClinical } = facts;
  const unknown = isClinical && undefined;
  const own = allOf([
    data.length === 0 || anyOf(data.map((item) => matchData(item, facts, asDeny))),
    labels.length === 0 || (resource ? matchLabels(selectors, resource, asDeny, unknown) : unknown),
    ...periods.map((period) => (isClinical && resource ? matchDates(resource, period, asDeny) : unknown)),
    !isUnknown || unknown,
  ]);
  if (asDeny) return anyOf([own, ...facts.contained.map((inner) => selects(selectors, inner, true))]);
  const isNamed = data.some(({ key }) => key === facts.key);
  return allOf([own, isNamed || facts.contained.every((inner) => staysWithin(selectors, inner)) || undefined]);
}

/** A contained resource is within its container's permit, unless it has a date, an author or a visit that is not. */
function staysWithin({ data, periods }: Selectors, inner: ResourceFacts): boolean {
  const { resource, addresses, within } = inner;
  if (!resource) return false;
  const hasOwn = ({ meaning }: Selectors['data'][number]): boolean =>
    meaning === 'authoredby' ? keysAt(resource, AUTHORS, addresses, true).length > 0 : [...within].some(isContext);
  return (
    (data.length === 0 ||
      data.some((item) => item.meaning !== 'instance' && (!hasOwn(item) || matchData(item, inner, false)))) &&
    (datesOf(resource, false).length === 0 || periods.every((period) => matchDates(resource, period, false)))
  );
}

/** Those of the resources that it contains count too, as they cannot leave without each other. */
export function labelsOf(resource: Element): string[] {
  return [...ownLabelsOf(resource), ...resource.resources().flatMap(labelsOf)];
}

function ownLabelsOf(resource: Element): string[] {
  return valuesAt(resource, 'meta.security.code').map((code) => code.trim());
}

/** `unreadable` is what a label without a code comes to. */
function matchLabels(
  { labels, needsAllLabels }: Selectors,
  resource: Element,
  asDeny: boolean,
  unreadable: Match,
): Match {
  if (asDeny) {
    const held = labelsOf(resource);
    return anyOf(labels.map((denied) => (denied ? held.some((label) => coversLabel(denied, label)) : unreadable)));
  }
  const isPermitted = (held: readonly string[]): Match =>
    (needsAllLabels ? allOf : anyOf)(labels.map((label) => (label ? held.includes(label) : unreadable)));
  const inner = resource
    .resources()
    .map(labelsOf)
    .filter((held) => held.length > 0);
  return allOf([ownLabelsOf(resource), ...inner].map(isPermitted));
}

function matchData(item: Selectors['data'][number], facts: ResourceFacts, asDeny: boolean): Match {
  const { meaning, key } = item;
  // The same type and id on another server may or may not be this resource.
  const named = item.isLocal || undefined;
  if (key === facts.key && meaning !== 'authoredby') return named;
  // A summary or a stored Bundle may hold a copy without an id, which could be any resource of its type.
  if (facts.isClinical && facts.key.endsWith('/') && key?.startsWith(facts.key)) return undefined;
  if (key && meaning === 'instance') return false;
  if (!facts.isClinical) return false;
  const { resource, addresses } = facts;
  if (!key || !resource) return undefined;
  if (meaning === 'authoredby') return allOf([matchAuthor(resource, key, addresses, asDeny), named]);
  const wholes = !asDeny ? facts.surelyWithin : meaning === 'related' ? facts.relatedTo : facts.within;
  const refersToIt = (): boolean =>
    linksIn(resource, addresses).some((link) => link.key === key && (asDeny || isLocal(link)));
  if (wholes.has(key) || ((meaning === 'dependents' || key.startsWith('Patient/')) && refersToIt())) return named;
  return (meaning === 'related' || meaning === 'dependents') && !wholes.has(UNTOLD_KEY) ? false : undefined;
}

function matchAuthor(resource: Element, author: string, addresses: Addresses, asDeny: boolean): Match {
  const typeOf = (key: string): string => readReference(key).type ?? '';
  const matches = keysAt(resource, AUTHORS, addresses, asDeny).map((key): Match => {
    if (!typeOf(key)) return undefined;
    const mayStandFor = typeOf(key) !== typeOf(author) && [key, author].every((one) => PROVIDERS.includes(typeOf(one)));
    return mayStandFor ? undefined : key === author;
  });
  return matches.length > 0 ? anyOf(matches) : withoutOwn(resource);
}

/** A resource with one date in the period and another outside it cannot be placed. */
function matchDates(resource: Element, period: Interval, asDeny: boolean): Match {
  const matches = new Set(datesOf(resource, asDeny).map((date) => liesIn(date, period)));
  if (matches.size === 0) return withoutOwn(resource);
  return matches.size === 1 ? [...matches][0] : undefined;
}

/** Without a date or an author a resource cannot be placed. A contained one then has those of its container. */
function withoutOwn({ name }: Element): Match {
  return name === 'contained' ? false : undefined;
}
