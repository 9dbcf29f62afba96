import { type Element, isEmpty, type Member, membersOf } from './document.js';

/** An element with other children than it was written with. They are worked out when they are first asked for. */
export class View implements Element {
  private inner: Element[] | undefined;

  constructor(
    private readonly element: Element,
    readonly resourceType: string | undefined,
    private readonly keptChildren: () => Element[],
  ) {}

  get name(): string {
    return this.element.name;
  }

  get value(): string | undefined {
    return this.element.value;
  }

  get url(): string | undefined {
    return this.element.url;
  }

  children(name?: string): Element[] {
    this.inner ??= this.keptChildren();
    return this.inner.filter((child) => name === undefined || child.name === name);
  }

  members(): Member[] {
    return membersOf(this.children());
  }

  resources(): Element[] {
    return this.children().flatMap((child) => (child.resourceType === undefined ? child.resources() : child));
  }

  source(): string {
    return this.element.source();
  }
}

/** As a server that drops empty elements would have stored it. */
export function withoutEmpty(element: Element): Element {
  return new View(element, element.resourceType, () =>
    element.children().flatMap((child) => (isEmpty(child) ? [] : withoutEmpty(child))),
  );
}

export function without(element: Element, name: string): Element {
  return new View(element, element.resourceType, () => element.children().filter((child) => child.name !== name));
}
