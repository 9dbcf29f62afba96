// A Binary does not say whose content it is. This finds the resources of one person that have it attached, or once had.

import { RELATIONS } from '../fhir/consent/relations.js';
import type { Element } from '../fhir/document/document.js';
import { isSearchableData } from '../fhir/ownership/rules.js';
import { keyOf, localKeysIn } from '../fhir/references.js';
import { typesHolding } from '../fhir/structure/definitions.js';
import { sideBySide } from '../net/side-by-side.js';
import type { Reader } from '../upstream/reader.js';
import { versionsOf } from '../upstream/versions.js';

export class Attachments {
  /** `isWide` is for a person with a deny that takes attachments along. Otherwise the usual places come first. */
  constructor(
    private readonly reader: Reader,
    private readonly ids: readonly string[],
    private readonly binary: Element,
    private readonly isWide: boolean,
  ) {}

  /** Undefined when the server cannot be asked. */
  async current(): Promise<Element[] | undefined> {
    const letters = await this.reader.referrers.of(this.binary, this.ids);
    const others = letters && (await this.resourcesOf(RELATIONS.attachers));
    const usual = others && [...(letters ?? []), ...others.filter((one) => this.isIn(one))];
    if (!usual || (usual.length > 0 && !this.isWide)) return usual;
    const rest = await this.resourcesOf(this.types(this.isWide && usual.length === 0));
    return rest && [...usual, ...rest.filter((one) => this.isIn(one))];
  }

  /** The same for a stored Bundle, for which no server has a search. */
  async inAnyType(): Promise<Element[] | undefined> {
    return (await this.resourcesOf(this.types(false)))?.filter((one) => this.isIn(one));
  }

  /**
   * A corrected letter gets a new PDF. This gives the old versions that had the Binary, each with its current version.
   * Where the server gives no old versions, it gives the current one. `named` are looked through as well.
   */
  async earlier(named: readonly Element[]): Promise<Element[]> {
    const holding = typesHolding(this.reader.server.version, 'Attachment');
    const stored = (await this.resourcesOf(this.types(false))) ?? [];
    const all = [...stored, ...named.filter(({ resourceType = '' }) => holding.has(resourceType))];
    const found = await sideBySide(all, async (current) => {
      const having = (await versionsOf(this.reader, current))?.filter((version) => this.isIn(version));
      return having?.length === 0 ? [] : [current, ...(having ?? [])];
    });
    return found.flat();
  }

  /** The types of patient data that define an attachment. Any other can have one in an extension. */
  private types(inExtensions: boolean): string[] {
    const { types, version } = this.reader.server;
    return [...(inExtensions ? types.keys() : typesHolding(version, 'Attachment'))].filter((type) =>
      isSearchableData(types, type),
    );
  }

  private async resourcesOf(types: readonly string[]): Promise<Element[] | undefined> {
    const found = await sideBySide(types, (type) => this.reader.searchOfPatient(type, this.ids));
    return found.includes(undefined) ? undefined : found.flatMap((resources) => resources ?? []);
  }

  private isIn(resource: Element): boolean {
    // A Consent also refers to the data that it is about.
    const parts = resource.resourceType === 'Consent' ? resource.children('sourceAttachment') : [resource];
    return parts.some((part) => localKeysIn(part, this.reader.server.addresses).includes(keyOf(this.binary)));
  }
}
