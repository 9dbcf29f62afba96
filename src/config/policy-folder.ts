// The files that a folder of Rego is compiled from.

import { basename, join, posix } from 'node:path';
import { parse } from 'yaml';
import { decodeRules } from './encoding.js';
import { Files, isFolder, listFolder, listWithout } from './files.js';
import { SHIPPED_FOLDER } from './shipped.js';

/** The text of each file, by its path in the folder, written with slashes. */
export type Sources = ReadonlyMap<string, string>;

const SOURCE = /(?<!_test)\.rego$|\.(?:json|ya?ml)$/;
/** The folders that a ConfigMap's files link into, Emacs's locks, macOS's attributes, and Git's own folder. */
const NOT_THE_AUTHORS = /^\.[.#_]|^\.git$/;

/** What `opa eval --data` loads, apart from tests. `prefix` goes before each name. */
export function sourcesIn(folder: string, prefix = ''): Sources {
  const entries = listWithout(NOT_THE_AUTHORS, folder).flatMap((path): [string, string][] => {
    const name = posix.join(prefix, basename(path));
    if (isFolder(path)) return [...sourcesIn(path, name)];
    return SOURCE.test(name) ? [[name, decodeRules(new Files().read(path), path)]] : [];
  });
  return new Map(entries);
}

export function isRego(name: string): boolean {
  return name.endsWith('.rego');
}

/** Adds the shipped `data.lib` packages that the Rego refers to and does not define, so that a copied policy compiles. */
export function withLibraries(sources: Sources): Sources {
  const rego = [...sources].flatMap(([name, text]) => (isRego(name) ? text : [])).join('\n');
  const missing = listFolder(join(SHIPPED_FOLDER, 'lib')).flatMap((folder) => {
    const name = `lib\\.${basename(folder)}\\b`;
    const isWanted =
      new RegExp(`\\bdata\\.${name}`).test(rego) && !new RegExp(`^\\s*package\\s+${name}`, 'm').test(rego);
    return isWanted ? [...sourcesIn(folder, `fhir-pep/lib/${basename(folder)}`)] : [];
  });
  const all = new Map([...missing, ...sources]);
  return all.size > sources.size ? withLibraries(all) : sources;
}

/** Where under `data` a data file's content goes: its members, under the path of its folder. */
export function dataPathsOf(name: string, text: string): string[][] {
  const folder = name.split('/').slice(0, -1);
  try {
    const content: unknown = parse(text, { merge: true, logLevel: 'error' });
    if (content?.constructor === Object) return Object.keys(content).map((key) => [...folder, key]);
  } catch {
    // What cannot be parsed may have been meant for anything in its folder.
  }
  return [folder];
}
