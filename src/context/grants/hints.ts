// What earlier walks found, so that a handover is not walked again for each read of it. A hint only says where to look
// first. It opens nothing: the grant, and each step from it, is read anew for every request.

import { Cache } from '../cache.js';
import type { Walk } from './walk.js';

const remembered = new Cache(600);
const walkedVersions = new Cache(60);
const underWay = new Map<string, Promise<unknown>>();

/** The hints for one receiving organisation at one holder. */
export class Hints {
  constructor(private readonly prefix: string) {}

  /** The ids of the patients whose handovers may hold this target: the one that held it, and the one read last. */
  patientsFor(target: string): string[] {
    const ids = [`patient of ${target}`, 'latest patient'].map((name) => remembered.peek(`${this.prefix} ${name}`));
    return ids.filter((id) => id !== undefined);
  }

  noteLatest(patientId: string): void {
    remembered.put(`${this.prefix} latest patient`, patientId);
  }

  /** Whether the remembered way to the target still exists. */
  retraces(walk: Walk, target: string): Promise<boolean> {
    return walk.stillLeadsTo(target, (step) => remembered.peek(`${this.prefix} ${walk.root} ${step}`));
  }

  /**
   * Whether the handover leads to the target now. It is walked whole, and the way to each part is remembered.
   * `isSparing` answers no instead, if it was walked in the last minute and its Composition or Task has not changed.
   */
  async walks(walk: Walk, target: string, patientId: string | undefined, isSparing: boolean): Promise<boolean> {
    const name = `${this.prefix} ${walk.root}`;
    const version = await walk.rootVersion();
    // Reads come in bursts, and the walk that another has started may find the way.
    const other = underWay.get(name);
    if (other || (isSparing && walkedVersions.peek(name) === version)) {
      await other?.catch(() => undefined);
      if (await this.retraces(walk, target)) return true;
      if (isSparing && walkedVersions.peek(name) === version) return false;
    }
    const walking = walk.all().then((reached) => {
      for (const [step, from] of reached) {
        remembered.put(`${name} ${step}`, from);
        if (patientId) remembered.put(`${this.prefix} patient of ${step}`, patientId);
      }
      walkedVersions.put(name, version);
      return reached.has(target);
    });
    underWay.set(name, walking);
    return walking.finally(() => underWay.get(name) === walking && underWay.delete(name));
  }
}
