// Makes docs/reference/requests.md from the requests.txt of each shipped policy.
// Usage: tsx scripts/generate-requests.ts [--check]

import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { type Section, sectionsOf } from '../src/commands/dry-run/listed-requests.js';
import { shippedPolicies } from '../src/config/shipped.js';

const PAGE = 'docs/reference/requests.md';

const INTRODUCTION = `# Requests

<!-- Generated from policies/*/requests.txt by scripts/generate-requests.ts. -->

These are the requests that each shipped policy allows, below the FHIR base. [Use cases](use-cases.md) says which need consent.
\`{patient}\` is the Patient's id and \`{bsn}\` their BSN. A read is \`GET {type}/{id}\`. In a URL, write \`|\` as \`%7C\`.

A search must keep the filters that are shown: \`Immunization?patient={patient}\` is refused without \`status=completed\`. Unless its
section says otherwise, it may:

- leave out any \`_include\` or \`_revinclude\`;
- ask for fewer codes of a list, in any order, each with its system;
- add filters that narrow it, and result parameters such as \`_count\`;
- name the patient in another way, such as \`patient.identifier=http://fhir.nl/fhir/NamingSystem/bsn|{bsn}\`;
- be sent as \`POST {type}/_search\`.`;

function linkTo(policy: string): string {
  return `[\`${policy}\`](#${policy})`;
}

function paragraphsOf({ description, requests, searchesOf }: Section): string[] {
  const readTypes = requests.flatMap(
    ({ method, url }) => (method === 'GET' && /^(\w+)\/\{\w+\}$/.exec(url)?.[1]) || [],
  );
  if (readTypes.length > 1 && readTypes.length === requests.length)
    return [`${description.replace(/\.$/, ':')} ${readTypes.join(', ')}.`];
  const lines = requests.map(({ method, url }) => `${method} ${url}`);
  const borrowed = searchesOf.length > 0 ? ` Every search of ${searchesOf.map(linkTo).join(' and ')} is allowed.` : '';
  return [description + borrowed, ...(lines.length > 0 ? [['```http', ...lines, '```'].join('\n')] : [])];
}

const { values } = parseArgs({ options: { check: { type: 'boolean' } } });
const policies = shippedPolicies().sort();
const chapters = policies.flatMap((policy) => [`## ${policy}`, ...sectionsOf(policy).flatMap(paragraphsOf)]);
const text = `${[INTRODUCTION, `Policies: ${policies.map(linkTo).join(', ')}.`, ...chapters].join('\n\n')}\n`;
const file = resolve(import.meta.dirname, '..', PAGE);

if (!values.check) {
  mkdirSync(dirname(file), { recursive: true });
  writeFileSync(file, text);
} else if (!existsSync(file) || readFileSync(file, 'utf8') !== text) {
  console.error(`${PAGE} is not current: run npx tsx scripts/generate-requests.ts`);
  process.exitCode = 1;
}
