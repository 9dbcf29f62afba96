import { existsSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { listFolder } from './files.js';

export const SHIPPED_FOLDER = resolve(import.meta.dirname, '../../policies');

/** The shipped policy whose rules are the holder's CapabilityStatements. It takes a name, so it can occur several times. */
export const CAPABILITY = 'capability';

export function shippedPolicies(): string[] {
  const folders = listFolder(SHIPPED_FOLDER).filter((folder) => existsSync(join(folder, 'policy.wasm')));
  return folders.map((folder) => basename(folder));
}
