import { SaxesParser, type SaxesTagNS } from 'saxes';
import { type Element, type FhirDocument, MAX_DEPTH, MAX_ELEMENTS, TooComplex, Unreadable } from './document.js';
import { type Splice, spliced } from './splice.js';
import { escapeXml, FHIR_NAMESPACE } from './write.js';

const XHTML = 'http://www.w3.org/1999/xhtml';
const ATTRIBUTE = /\s([^\s=]+)\s*=\s*("[^"]*"|'[^']*')/g;
const NO_CHILDREN: readonly XmlElement[] = [];

export class XmlDocument implements FhirDocument {
  readonly format = 'xml';
  readonly root: XmlElement;
  private readonly splices: Splice[] = [];

  constructor(private readonly text: string) {
    this.root = readTree(text);
  }

  replaceValues(names: readonly string[], change: (value: string, parent: Element) => string | undefined): void {
    const visit = (parent: XmlElement): void => {
      for (const child of parent.inner) {
        const changed = child.value && names.includes(child.name) && change(child.value, parent);
        if (changed) this.setValue(child, changed);
        visit(child);
      }
    };
    visit(this.root);
  }

  setValue({ start }: XmlElement, value: string | number): void {
    ATTRIBUTE.lastIndex = start;
    let found = ATTRIBUTE.exec(this.text);
    while (found && found[1] !== 'value') found = ATTRIBUTE.exec(this.text);
    const end = ATTRIBUTE.lastIndex;
    if (found?.[2]) this.splices.push({ start: end - found[2].length, end, text: `"${escapeXml(String(value))}"` });
  }

  replace({ start, end }: XmlElement, text: string): void {
    this.splices.push({ start, end, text });
  }

  remove(element: XmlElement): void {
    this.replace(element, '');
  }

  toBuffer(): Buffer {
    return spliced(this.text, this.splices);
  }
}

class XmlElement implements Element {
  inner = NO_CHILDREN;
  end = 0;
  /** `<resource><Patient>` is one element, as in JSON. This is then the `<Patient>` part. */
  resource: { readonly type: string; source(): string } | undefined;

  constructor(
    readonly name: string,
    readonly value: string | undefined,
    readonly start: number,
  ) {}

  get resourceType(): string | undefined {
    return this.resource?.type;
  }

  children(name?: string): Element[] {
    return this.inner.filter((child) => name === undefined || child.name === name);
  }

  resources(found: Element[] = []): Element[] {
    for (const child of this.inner) {
      if (child.resource) found.push(child);
      else child.resources(found);
    }
    return found;
  }

  source(): string {
    return this.resource?.source() ?? '';
  }
}

interface Open {
  readonly element: XmlElement;
  readonly tag: SaxesTagNS | undefined;
  readonly children: XmlElement[];
}

function readTree(text: string): XmlElement {
  const parser = new SaxesParser({ xmlns: true });
  const root = new XmlElement('', undefined, 0);
  const open: Open[] = [{ element: root, tag: undefined, children: [] }];
  let narrativeDepth = 0;
  let count = 0;
  const refuse = (problem: string): never => {
    throw new Unreadable(`XML: ${problem} at line ${parser.line}, column ${parser.column}`);
  };
  const onText = (content: string): void => {
    if (narrativeDepth === 0 && content.trim() !== '') refuse('text stands outside a narrative');
  };
  parser.on('error', () => refuse('not well-formed'));
  parser.on('doctype', () => refuse('a DOCTYPE is not accepted'));
  parser.on('xmldecl', ({ encoding = 'UTF-8' }) => encoding.toUpperCase() === 'UTF-8' || refuse('not UTF-8'));
  parser.on('text', onText);
  parser.on('cdata', onText);
  parser.on('opentag', (tag) => {
    if (open.length + narrativeDepth > MAX_DEPTH) throw new TooComplex(`nesting is deeper than ${MAX_DEPTH}`);
    if (++count > MAX_ELEMENTS) throw new TooComplex(`there are more than ${MAX_ELEMENTS} elements`);
    if (narrativeDepth > 0 || (tag.uri === XHTML && tag.local === 'div')) {
      narrativeDepth++;
      return;
    }
    // HAPI goes by local names, so it would read `x:subject` or `x:value` where we had skipped them.
    if (tag.uri !== FHIR_NAMESPACE) refuse('an element is outside the FHIR namespace');
    for (const name in tag.attributes) {
      if (!/^(?:value|id|url|xmlns(?::.*)?|.*:schemaLocation)$/.test(name)) refuse('an attribute is not of FHIR');
    }
    const start = text.lastIndexOf('<', parser.position - 1);
    open.push({ element: new XmlElement(tag.local, tag.attributes.value?.value, start), tag, children: [] });
  });
  parser.on('closetag', () => {
    if (narrativeDepth > 0) {
      narrativeDepth--;
      return;
    }
    const { element, tag, children } = open.pop() as Open;
    const parent = open.at(-1) as Open;
    const isResource = /^[A-Z]/.test(element.name);
    element.end = parser.position;
    if (children.length > 0) element.inner = children;
    if (parent.element.resource || (isResource && (parent.children.length > 0 || element.resource))) {
      refuse('a resource does not stand alone in its element');
    }
    if (!isResource) {
      parent.children.push(element);
      return;
    }
    const outer = open.map((ancestor) => ancestor.tag?.ns);
    parent.element.inner = element.inner;
    parent.element.resource = { type: element.name, source: () => standalone(text, element, tag as SaxesTagNS, outer) };
  });
  parser.write(text).close();
  return root;
}

/** An element's text, with the namespace declarations that it inherits. */
function standalone(text: string, { start, end }: XmlElement, tag: SaxesTagNS, outer: (object | undefined)[]): string {
  const inherited = Object.entries<string>(Object.assign({}, ...outer))
    .filter(([prefix]) => !(prefix in tag.ns))
    .map(([prefix, uri]) => ` xmlns${prefix && `:${prefix}`}="${escapeXml(uri)}"`);
  const afterName = start + 1 + tag.name.length;
  return text.slice(start, afterName) + inherited.join('') + text.slice(afterName, end);
}
