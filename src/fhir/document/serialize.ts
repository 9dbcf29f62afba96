import type { Format } from './document.js';

export const FHIR_NAMESPACE = 'http://hl7.org/fhir';

/** A resource that is text already, and must stay as it is. */
export class Verbatim {
  constructor(readonly text: string) {}
}

type Value = string | number | boolean | undefined | Verbatim | Members | readonly Value[];

/** The few resources that we make ourselves. Members stand in FHIR's order, since XML needs that. */
export interface Members {
  readonly [name: string]: Value;
}

export function writeResource(resource: Members, format: Format): string {
  return format === 'json' ? json(resource) : xmlResource(resource);
}

/** One item of a repeating element, such as a Bundle's entry. */
export function writeItem(name: string, item: Members, format: Format): string {
  return format === 'json' ? json(item) : `<${name} xmlns="${FHIR_NAMESPACE}">${xmlMembers(item)}</${name}>`;
}

/** For element text and quoted attributes. Characters that XML cannot hold become U+FFFD. */
export function escapeXml(text: string): string {
  return text.replace(/[&<>"'\p{Cc}\p{Cs}\uFFFE\uFFFF]/gu, (char) =>
    '&<>"\'\t\n\r'.includes(char) ? `&#${char.charCodeAt(0)};` : '\uFFFD',
  );
}

function json(value: Value): string {
  if (value instanceof Verbatim) return value.text;
  if (Array.isArray(value)) return `[${value.map(json).join(',')}]`;
  if (typeof value !== 'object') return JSON.stringify(value);
  const members = Object.entries(value).filter(([, member]) => member !== undefined);
  return `{${members.map(([name, member]) => `"${name}":${json(member)}`).join(',')}}`;
}

function xmlResource({ resourceType, ...members }: Members): string {
  return `<${resourceType} xmlns="${FHIR_NAMESPACE}">${xmlMembers(members)}</${resourceType}>`;
}

function xmlMembers(members: Members): string {
  return Object.entries(members)
    .map(([name, value]) => xml(name, value))
    .join('');
}

function xml(name: string, value: Value): string {
  if (value === undefined) return '';
  if (value instanceof Verbatim) return `<${name}>${value.text}</${name}>`;
  if (Array.isArray(value)) return value.map((item) => xml(name, item)).join('');
  if (typeof value !== 'object') return `<${name} value="${escapeXml(String(value))}"/>`;
  const members = value as Members;
  return `<${name}>${members.resourceType ? xmlResource(members) : xmlMembers(members)}</${name}>`;
}
