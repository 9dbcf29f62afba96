// An Element shows what JSON and XML have in common. Comparing two resources takes the rest too: XML has `id` and `url`
// as attributes and the narrative as markup, and JSON keeps the extensions of a primitive apart, under `_name`.

import { SaxesParser } from 'saxes';
import { type Element, onlyNames } from './document.js';
import { attributesAt, XmlElement } from './xml-tree.js';

/** A contained resource has its type as the member `resourceType`. */
export interface CompleteElement {
  readonly value: string | undefined;
  readonly members: Map<string, CompleteElement[]>;
}

/** All of a resource but its type, as a new tree that is the same from JSON and from XML. */
export function completeTree(resource: Element): CompleteElement {
  const tree = resource instanceof XmlElement ? fromXml(resource, resource.resource?.text ?? '') : fromJson(resource);
  tree.members.delete('resourceType');
  return tree;
}

function fromJson(element: Element): CompleteElement {
  const { name, value } = element;
  const complete = started(element, name === 'div' && value !== undefined ? plainMarkup(value) : value);
  for (const child of element.children()) add(complete, child.name, fromJson(child));
  const { members } = complete;
  for (const [key, extras] of [...members].filter(([key]) => key.startsWith('_'))) {
    const items = members.get(key.slice(1)) ?? [];
    // Only a primitive has such a twin. Any other stays under its own name, so that nothing is overlooked.
    if (items.some((item) => item.members.size > 0) || !extras.every(isOfPrimitive)) continue;
    for (const [index, extra] of extras.entries()) items[index] = { ...extra, value: items[index]?.value };
    members.set(key.slice(1), items).delete(key);
  }
  return complete;
}

function isOfPrimitive({ value, members }: CompleteElement): boolean {
  return value === undefined && [...members.keys()].every((name) => name === 'id' || name === 'extension');
}

function fromXml(element: XmlElement, text: string): CompleteElement {
  const complete = started(element, element.value);
  // A server reads these two either as an attribute or as a child. The other form must not pass for that.
  const as = (name: string, isAttribute: boolean): string =>
    isAttribute === (!element.resourceType && onlyNames(name, element)) ? name : `misplaced ${name}`;
  for (const { name, start, end } of element.name ? attributesAt(text, element.start) : []) {
    if (name === 'id' || name === 'url') add(complete, as(name, true), primitive(text.slice(start + 1, end - 1)));
  }
  // The reader skips a narrative wherever it stands, so it is what the element's children leave uncovered.
  const bounds = [element.resource ?? element, ...element.inner];
  const gaps = bounds.map(({ start, end }, index) =>
    text.slice(index === 0 ? start + 1 : end, bounds[index + 1]?.start ?? bounds[0]?.end),
  );
  for (const gap of gaps) {
    const start = gap.search(/<(?:[^\s<>/:]+:)?div[\s/>]/);
    if (start >= 0)
      add(complete, 'div', primitive(plainMarkup(gap.slice(start).replace(/<\/(?![^<>]*\bdiv\s*>)[^<>]*>$/, ''))));
  }
  for (const child of element.inner) add(complete, as(child.name, false), fromXml(child, text));
  return complete;
}

/** Clients parse a narrative and write it anew, with other quotes, escapes, prefixes and white space. */
function plainMarkup(xhtml: string): string {
  const parser = new SaxesParser();
  const parts: string[] = [];
  const onText = (text: string): number => parts.push(text.replace(/\s+/g, ' ').trim().replaceAll('<', '&lt;'));
  parser.on('opentag', ({ name, attributes }) => {
    const own = Object.entries(attributes).filter(([key]) => !key.startsWith('xmlns'));
    parts.push(`<${name.replace(/.*:/, '')}${JSON.stringify(own.sort())}>`);
  });
  parser.on('closetag', () => parts.push('</>'));
  parser.on('text', onText);
  parser.on('cdata', onText);
  parser.on('comment', onText);
  try {
    parser.write(xhtml).close();
    return parts.join('');
  } catch {
    return xhtml;
  }
}

function started({ resourceType }: Element, value: string | undefined): CompleteElement {
  const complete = primitive(value);
  if (resourceType !== undefined) add(complete, 'resourceType', primitive(resourceType));
  return complete;
}

function primitive(value: string | undefined): CompleteElement {
  return { value, members: new Map() };
}

function add({ members }: CompleteElement, name: string, item: CompleteElement): void {
  if (!members.get(name)?.push(item)) members.set(name, [item]);
}
