import type { Addresses } from '../../fhir/addresses.js';
import type { Element } from '../../fhir/document/document.js';
import { localKeysIn } from '../../fhir/references.js';
import type { StoredResources } from '../stored-resources.js';

const MAX_RESOURCES = 5000;
const MAX_DEPTH = 25;

/** From each key that was reached to the key of the resource that refers to it. The root has `''`. */
export type Reached = ReadonlyMap<string, string>;

/** Follows the references of a granted Composition or Task, and those of what it leads to. */
export class Walk {
  private walked: Promise<Reached> | undefined;

  /** `isPassable` keeps it from going on through another patient's resource, or through one that is denied. */
  constructor(
    readonly root: string,
    private readonly resources: StoredResources,
    private readonly addresses: Addresses,
    private readonly isPassable: (resource: Element) => Promise<boolean>,
  ) {}

  /** All that the root leads to now. What lies past the bounds stays closed. */
  all(): Promise<Reached> {
    this.walked ??= this.breadthFirst();
    return this.walked;
  }

  /** Whether the way to `key` that an earlier walk found still exists. That takes a few reads, where a walk takes many. */
  async stillLeadsTo(key: string, earlier: Reached): Promise<boolean> {
    let at = key;
    while (at !== this.root) {
      const from = earlier.get(at);
      if (!from || !(await this.linksOf(from)).includes(at)) return false;
      at = from;
    }
    return true;
  }

  private async breadthFirst(): Promise<Reached> {
    const reached = new Map([[this.root, '']]);
    let level = [this.root];
    for (let depth = 0; depth < MAX_DEPTH && level.length > 0; depth++) {
      await this.resources.readAll(level);
      const next: string[] = [];
      for (const from of level) {
        for (const key of await this.linksOf(from)) {
          if (reached.has(key) || reached.size >= MAX_RESOURCES) continue;
          reached.set(key, from);
          // A Binary is large, and leads nowhere.
          if (!key.startsWith('Binary/')) next.push(key);
        }
      }
      level = next;
    }
    return reached;
  }

  private async linksOf(key: string): Promise<string[]> {
    const resource = await this.resources.read(key);
    if (!resource || !(await this.isPassable(resource))) return [];
    // A Task hands over its focus and input, and not its parties or its history.
    const parts =
      resource.resourceType === 'Task' ? [...resource.children('focus'), ...resource.children('input')] : [resource];
    return parts.flatMap((part) => localKeysIn(part, this.addresses));
  }
}
