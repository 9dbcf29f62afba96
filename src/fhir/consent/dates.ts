// When the care in a resource was given or written down. `meta.lastUpdated` only tells when the server stored it.

import { type Element, select } from '../document/document.js';
import { type Interval, intervalOf } from '../period.js';
import { elementsOf } from '../structure/definitions.js';

const DATE_TYPES = ['date', 'dateTime', 'instant', 'Period'];
/** These date a person, a product, a rule or a result's value, and not the care. */
const NOT_OF_CARE = /^(?:birthDate|born|deceased|expirationDate|manufactureDate|value|dataPeriod|restriction)/;
/** A Specimen and a DocumentReference have their time of care one level down. */
const PARTS = ['collection', 'context'];

/** Beside a resource's own parts, these may date something in it, such as a dose. A Consent's rules date nothing. */
const DETAILS = /^(?:Dosage|Attachment|Annotation|(?!Consent)\w+\..*)$/;

/**
 * Each element of the type that HL7 defines as a date, in either version. `withDetails` adds those at any depth, such
 * as the onset of a reaction. They cannot place a resource that has no date itself.
 */
export function datesOf(resource: Element, withDetails: boolean): Interval[] {
  const { resourceType = '' } = resource;
  const own = [
    ...datesIn(resource, resourceType, false),
    ...PARTS.flatMap((name) =>
      select(resource, name).flatMap((part) => datesIn(part, `${resourceType}.${name}`, false)),
    ),
  ];
  return (withDetails && own.length > 0 ? datesIn(resource, resourceType, true) : own).map(intervalOf);
}

function datesIn(parent: Element, type: string, isDeep: boolean): Element[] {
  return parent.children().flatMap((child) => {
    const defined = elementsOf('R4', type)?.get(child.name) ?? elementsOf('STU3', type)?.get(child.name);
    if (!defined || NOT_OF_CARE.test(child.name)) return [];
    if (defined.type === 'Timing') return [...select(child, 'event'), ...select(child, 'repeat.boundsPeriod')];
    if (DATE_TYPES.includes(defined.type)) return child;
    return isDeep && DETAILS.test(defined.type) ? datesIn(child, defined.type, true) : [];
  });
}
