import { existsSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import type { z } from 'zod';
import type { Files } from './files.js';
import { ConfigError } from './problems.js';
import { mitzQuestion, permitParams } from './sections/policy.js';
import { SHIPPED_FOLDER } from './shipped.js';
import * as v from './values.js';
import { YamlFile } from './yaml.js';

/** Ours, and Knooppunt's. */
const STATEMENT_NAMES = ['capability.json', 'fhir_capabilitystatement.json'];

export const manifestSchema = v.section({
  description: v.text.optional().describe('What the policy is for.'),
  qualifications: v.list(v.text).default([]).describe('Scopes or qualifications that select it, beside its name.'),
  permit_params: permitParams
    .default([])
    .describe('The widening parameters that it permits. Write `name` or `name=value`.'),
  capability_statements: v
    .list(v.path)
    .optional()
    .describe("Its CapabilityStatements. Otherwise the folder's `capability.json` or `fhir_capabilitystatement.json`."),
  needs: v
    .list(v.choice('grants', 'tasks', 'local_consent', 'directory', 'content'))
    .default([])
    .describe('Context to fetch even if the policy cannot read it, such as `directory` for the question to Mitz.'),
  mitz: mitzQuestion.optional().describe('What Mitz is asked.'),
});

export type Manifest = z.output<typeof manifestSchema>;

export function readManifest(folder: string | undefined, files: Files): Manifest {
  const existing = (names: string[]): string[] =>
    folder
      ? names
          .map((name) => join(folder, name))
          .filter(existsSync)
          .slice(0, 1)
      : [];
  const [file] = existing(['manifest.yaml', 'manifest.yml']);
  const source = file ? new YamlFile(file, files) : undefined;
  const manifest = source ? source.parse(manifestSchema) : manifestSchema.parse({});
  if (!manifest) throw new ConfigError(source?.problems ?? []);
  const listed = manifest.capability_statements?.map((path) => (folder ? orShipped(path, folder) : path));
  return { ...manifest, capability_statements: listed ?? existing(STATEMENT_NAMES) };
}

/** The copy of a shipped policy may name `../bgz/capability.json`, which was not copied with it. */
function orShipped(path: string, folder: string): string {
  const shipped = join(SHIPPED_FOLDER, relative(dirname(folder), path));
  return existsSync(path) || dirname(path) === folder || !existsSync(shipped) ? path : shipped;
}
