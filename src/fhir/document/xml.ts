import type { Element, FhirDocument } from './document.js';
import { escapeXml } from './serialize.js';
import { type Splice, spliced } from './splice.js';
import { attributesAt, readTree, type XmlElement } from './xml-tree.js';

const BYTES_PER_ELEMENT = 160;

export class XmlDocument implements FhirDocument {
  readonly format = 'xml';
  readonly root: XmlElement & { readonly elements: number };
  private readonly splices: Splice[] = [];

  constructor(private readonly text: string) {
    this.root = readTree(text);
  }

  get heldBytes(): number {
    return 2 * this.text.length + this.root.elements * BYTES_PER_ELEMENT;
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
    const found = attributesAt(this.text, start).find(({ name }) => name === 'value');
    if (found) this.splices.push({ start: found.start, end: found.end, text: `"${escapeXml(String(value))}"` });
  }

  replace({ start, end }: XmlElement, text: string): void {
    this.splices.push({ start, end, text });
  }

  remove(element: XmlElement): void {
    this.replace(element, '');
  }

  toBuffer(): Buffer {
    return spliced(this.text, this.splices, 'utf8');
  }
}
