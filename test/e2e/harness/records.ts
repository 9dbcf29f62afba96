// Loads Nictiz's published examples, and the search parameters that their queries need, into an empty server.

import { readdirSync, readFileSync } from 'node:fs';
import { sharedData } from './tools.js';

export type FhirVersion = 'R4' | 'STU3';

export const BSN_SYSTEM = 'http://fhir.nl/fhir/NamingSystem/bsn';

const PERIOD = "extension('http://nictiz.nl/fhir/StructureDefinition/ext-TimeInterval.Period').value";

/** Nictiz describes `period-of-use` in words only. This reads the period as given, and ignores durations. */
const PERIOD_OF_USE = searchParameter({
  code: 'period-of-use',
  type: 'date',
  base: ['MedicationRequest', 'MedicationDispense', 'MedicationStatement'],
  expression: `MedicationRequest.${PERIOD} | MedicationDispense.${PERIOD} | MedicationStatement.effective`,
});

/** BgZ query 16 uses it, but STU3 does not define it. */
const DISPENSE_CATEGORY = searchParameter({
  code: 'category',
  type: 'token',
  base: ['MedicationDispense'],
  expression: 'MedicationDispense.category',
});

/** Search parameters go first: HAPI indexes a resource when it is written. */
export async function loadRecords(version: FhirVersion, url: string): Promise<void> {
  for (const bundle of version === 'R4' ? r4Transactions() : stu3Transactions()) {
    const response = await fetch(url, {
      method: 'POST',
      headers: { 'content-type': 'application/fhir+xml' },
      body: bundle,
    });
    const answer = await response.text();
    if (!response.ok) throw new Error(`the ${version} server refused the examples (${response.status}): ${answer}`);
  }
}

function r4Transactions(): string[] {
  // HAPI cannot index a parameter without an expression.
  const published = read('nictiz-mp9-r4-conformance', 'SearchParameter-').filter((xml) => xml.includes('<expression '));
  return [
    putAll([...published, PERIOD_OF_USE]),
    putAll(read('nictiz-nlcore-r4')),
    ...read('nictiz-mp9-r4').map(mergePatientByBsn),
  ];
}

function stu3Transactions(): string[] {
  return [putAll([DISPENSE_CATEGORY]), putAll(read('nictiz-zib2017-stu3'))];
}

function read(folder: string, prefix = ''): string[] {
  const names = readdirSync(sharedData(folder)).filter((name) => name.startsWith(prefix));
  return names.sort().map((name) => readFileSync(sharedData(folder, name), 'utf8').replace(/^\uFEFF|<\?.*?\?>/g, ''));
}

/** A transaction that stores each resource under its own id. */
function putAll(resources: string[]): string {
  const entries = resources.map((xml) => {
    const [, type, id] = /<(\w+) [^>]*xmlns=.*?<id value="([^"]+)"/s.exec(xml) ?? [];
    const request = `<request><method value="PUT"/><url value="${type}/${id}"/></request>`;
    return `<entry><resource>${xml}</resource>${request}</entry>`;
  });
  return `<Bundle xmlns="http://hl7.org/fhir"><type value="transaction"/>${entries.join('')}</Bundle>`;
}

/** Every MP9 transaction creates its Patient anew. A conditional create leaves one per BSN. */
function mergePatientByBsn(bundle: string): string {
  const bsn = /<Patient>.*?NamingSystem\/bsn" \/>\s*<value value="(\d{9})"/s.exec(bundle)?.[1];
  if (!bsn) throw new Error('an MP9 example has no Patient with a BSN');
  return bundle.replace('<url value="Patient" />', `$&<ifNoneExist value="identifier=${BSN_SYSTEM}|${bsn}"/>`);
}

function searchParameter({ code, type, base, expression }: SearchParameter): string {
  return `<SearchParameter xmlns="http://hl7.org/fhir">
    <id value="${code}"/>
    <url value="https://fhir-pep.example/SearchParameter/${code}"/>
    <name value="${code}"/>
    <status value="active"/>
    <code value="${code}"/>
    ${base.map((resourceType) => `<base value="${resourceType}"/>`).join('')}
    <type value="${type}"/>
    <expression value="${expression}"/>
  </SearchParameter>`;
}

type SearchParameter = { code: string; type: string; base: string[]; expression: string };
