import { SaxesParser, type SaxesTagNS } from 'saxes';
import type { Member } from './document.js';
import { type Element, MAX_DEPTH, MAX_ELEMENTS, membersOf, TooComplex, Unreadable } from './document.js';
import { escapeXml, FHIR_NAMESPACE } from './serialize.js';

const XHTML = 'http://www.w3.org/1999/xhtml';
const FHIR_ATTRIBUTE = /^(?:value|id|url|xmlns(?::.*)?|.*:schemaLocation)$/;
const RESOURCE_HOLDERS = new Set(['', 'contained', 'resource', 'outcome']);
const MAX_ATTRIBUTES = 64;
const MAX_SCOPE_CHARS = 512;
/** saxes builds a text from pieces that end at these characters, and each piece costs some thirty bytes. */
const PIECE_END = /[&\t\r\n\]?-]/g;
const MAX_PIECES = 2_000_000;
const CHUNK_CHARS = 64 * 1024;
const NO_CHILDREN: readonly XmlElement[] = [];

/** Namespace declarations, by prefix. */
type Scope = Readonly<Record<string, string>>;

/** Where a resource's own element stands, and the declarations around it. */
interface Resource {
  readonly type: string;
  readonly text: string;
  readonly start: number;
  readonly end: number;
  readonly outer: Scope;
}

export class XmlElement implements Element {
  inner = NO_CHILDREN;
  end = 0;
  /** `<resource><Patient>` is one element, as in JSON. This is then the `<Patient>` part. */
  resource: Resource | undefined;

  constructor(
    readonly name: string,
    readonly value: string | undefined,
    readonly start: number,
    readonly url?: string,
  ) {}

  get resourceType(): string | undefined {
    return this.resource?.type;
  }

  children(name?: string): Element[] {
    return this.inner.filter((child) => name === undefined || child.name === name);
  }

  members(): Member[] {
    return membersOf(this.inner);
  }

  resources(found: Element[] = []): Element[] {
    for (const child of this.inner) {
      if (child.resource) found.push(child);
      else child.resources(found);
    }
    return found;
  }

  source(): string {
    if (!this.resource) return '';
    const { text, start, end, outer } = this.resource;
    const source = text.slice(start, end);
    const own = attributesAt(source, 0).map(({ name }) => name);
    const inherited = Object.entries(outer)
      .map(([prefix, uri]) => [prefix ? `xmlns:${prefix}` : 'xmlns', uri] as const)
      .flatMap(([name, uri]) => (own.includes(name) ? [] : ` ${name}="${escapeXml(uri)}"`));
    return source.replace(/^[^\s/>]+/, (name) => name + inherited.join(''));
  }
}

interface Open {
  readonly element: XmlElement;
  readonly children: XmlElement[];
  readonly scope: Scope;
}

/** The attributes of the start tag at `start`, each with the place of its quoted value. */
export function attributesAt(text: string, start: number): { name: string; start: number; end: number }[] {
  const attribute = /(?:<[^\s/>]+)?\s+([^\s=>]+)\s*=\s*("[^"]*"|'[^']*')/y;
  const found = [];
  attribute.lastIndex = start;
  for (let match = attribute.exec(text); match; match = attribute.exec(text)) {
    const [, name = '', quoted = ''] = match;
    found.push({ name, start: attribute.lastIndex - quoted.length, end: attribute.lastIndex });
  }
  return found;
}

/** Gives the root, with the number of elements. */
export function readTree(text: string): XmlElement & { readonly elements: number } {
  const parser = new SaxesParser({ xmlns: true });
  const root = new XmlElement('', undefined, 0);
  const open: Open[] = [{ element: root, children: [], scope: {} }];
  let narrativeDepth = 0;
  let elements = 0;
  let attributes = 0;
  const refuse = (problem: string): never => {
    throw new Unreadable(`XML: ${problem} at line ${parser.line}, column ${parser.column}`);
  };
  const onText = (content: string): void => {
    if (narrativeDepth === 0 && content.trim() !== '') refuse('text stands outside a narrative');
  };
  // Six handlers at most: with a seventh, V8 makes the parser a dictionary, and three times slower.
  parser.on('doctype', () => refuse('a DOCTYPE is not accepted'));
  parser.on('text', onText);
  parser.on('cdata', onText);
  parser.on('attribute', () => {
    if (++attributes > MAX_ATTRIBUTES) throw new TooComplex(`an element has more than ${MAX_ATTRIBUTES} attributes`);
  });
  parser.on('opentag', (tag) => {
    attributes = 0;
    if (open.length + narrativeDepth > MAX_DEPTH) throw new TooComplex(`nesting is deeper than ${MAX_DEPTH}`);
    if (++elements > MAX_ELEMENTS) throw new TooComplex(`there are more than ${MAX_ELEMENTS} elements`);
    if (narrativeDepth > 0 || (tag.uri === XHTML && tag.local === 'div')) {
      // HAPI acts on these by name even here, and then loses its place.
      if (tag.local === 'extension' || tag.local === 'modifierExtension') refuse('a narrative holds an extension');
      narrativeDepth++;
      return;
    }
    // HAPI goes by local names, so it would read `x:subject` or `x:value` where we had skipped them.
    if (tag.uri !== FHIR_NAMESPACE) refuse('an element is outside the FHIR namespace');
    for (const name in tag.attributes) if (!FHIR_ATTRIBUTE.test(name)) refuse('an attribute is not of FHIR');
    open.push(opened(tag, text.lastIndexOf('<', parser.position - 1), open.at(-1) as Open));
  });
  parser.on('closetag', () => {
    if (narrativeDepth > 0) {
      narrativeDepth--;
      return;
    }
    const { element, children } = open.pop() as Open;
    const parent = open.at(-1) as Open;
    const isResource = /^[A-Z]/.test(element.name);
    element.end = parser.position;
    // A copy has no room to spare.
    if (children.length > 0) element.inner = children.slice();
    if (parent.element.resource || (isResource && (parent.children.length > 0 || element.resource))) {
      refuse('a resource does not stand alone in its element');
    }
    if (isResource) {
      if (!RESOURCE_HOLDERS.has(parent.element.name)) refuse('a resource stands where FHIR has none');
      parent.element.inner = element.inner;
      parent.element.resource = {
        type: element.name,
        text,
        start: element.start,
        end: element.end,
        outer: parent.scope,
      };
    } else {
      parent.children.push(element);
    }
  });

  try {
    for (let at = 0, pieces = 0; at < text.length; at += CHUNK_CHARS) {
      const [chunk, before] = [text.slice(at, at + CHUNK_CHARS), elements];
      parser.write(chunk);
      pieces = elements > before ? 0 : pieces + (chunk.match(PIECE_END)?.length ?? 0);
      if (pieces > MAX_PIECES) throw new TooComplex(`one text has more than ${MAX_PIECES} line ends and escapes`);
    }
    if ((parser.xmlDecl.encoding ?? 'UTF-8').toUpperCase() !== 'UTF-8') refuse('not UTF-8');
    parser.close();
  } catch (error) {
    // The parser's own message may quote the text.
    throw error instanceof Unreadable ? error : refuse('not well-formed');
  }
  return Object.assign(root, { elements });
}

function opened({ local, attributes, ns }: SaxesTagNS, start: number, parent: Open): Open {
  const value = attributes.value?.value;
  // Matching joins the pieces, so that they can be freed.
  if (value) /^/.test(value);
  return {
    element: new XmlElement(local, value, start, attributes.url?.value),
    children: [],
    scope: scopeWith(parent.scope, ns),
  };
}

/** Elements share their scope until one declares something new. */
function scopeWith(outer: Scope, own: Scope): Scope {
  let scope = outer;
  for (const prefix in own) if (outer[prefix] !== own[prefix]) scope = { ...scope, [prefix]: own[prefix] as string };
  if (scope !== outer && JSON.stringify(scope).length > MAX_SCOPE_CHARS) {
    throw new TooComplex(`namespace declarations take more than ${MAX_SCOPE_CHARS} characters`);
  }
  return scope;
}
