import type { IssuerConfig } from '../config/schema.js';
import { type Caller, purposeCode, type SubjectProperties, TREATMENT } from '../policy/caller.js';
import { Refusal } from '../refusal.js';
import { claimAt, detailValues, textOf, valuesOf } from './claim-values.js';
import { type Claims, sha256, unreadable } from './common.js';

interface Property {
  /** The other claim that it is read from when the issuer has no mapping for it. */
  readonly alias?: string;
  readonly list?: true;
  /** Gives the bare values in one text, or undefined when the text is not of this kind. */
  readonly read: (text: string) => string | string[] | undefined;
}

const URA = /^(?:(?:URA|http:\/\/fhir\.nl\/fhir\/NamingSystem\/ura|urn:oid:2\.16\.528\.1\.1007\.3\.3)\|)?([^|]+)$/;
const BSN = /^(?:(?:http:\/\/fhir\.nl\/fhir\/NamingSystem\/bsn|urn:oid:2\.16\.840\.1\.113883\.2\.4\.6\.3)\|)?(\d{9})$/;
/** A system is a URI, so a user id such as `idp|123` stays whole. */
const SYSTEM = /^(?:UZI|[a-z]+:[^|]*)\|/;

const MAX_NAME_CHARS = 200;

const whole = (text: string): string => text;
const bare = (text: string): string | undefined => text.replace(SYSTEM, '') || undefined;

const PROPERTIES = new Map<string, Property>([
  ['client_id', { read: whole }],
  ['client_qualifications', { alias: 'scope', list: true, read: (text) => text.split(' ').filter(Boolean) }],
  ['subject_id', { alias: 'user_id', read: bare }],
  ['subject_role', { alias: 'user_role', list: true, read: bare }],
  // An AGB or KvK number has eight digits too, so only the URA's own systems are taken off.
  ['subject_organization_id', { alias: 'organization_ura', read: (text) => URA.exec(text)?.[1] }],
  ['subject_organization', { alias: 'organization_name', read: whole }],
  ['subject_facility_type', { alias: 'organization_facility_type', read: bare }],
  ['patient_bsn', { read: (text) => BSN.exec(text)?.[1] }],
  ['delegation_registered_by', { read: bare }],
  ['delegation_role_code', { read: bare }],
]);

/** Names that never pass as they are: the table's, the token's mechanics, Nuts' presentations, and our own. */
const RESERVED = new Set([
  ...[...PROPERTIES].flatMap(([name, { alias }]) => [name, alias ?? name]),
  ...['iss', 'aud', 'exp', 'nbf', 'iat', 'jti', 'cnf', 'active', 'token_type'],
  ...['vps', 'presentation_definitions', 'presentation_submissions'],
  ...['client_certificate', '__proto__'],
]);

/** Turns verified claims into the guide's subject. Throws `token_invalid` or `claim_missing`. */
export function callerFromClaims(claims: Claims, issuer: Pick<IssuerConfig, 'issuer' | 'claims'>): Caller {
  const found: Claims = {};
  for (const name of Object.keys(claims)) if (!RESERVED.has(name)) found[name] = claims[name];
  for (const [name, source] of Object.entries(issuer.claims)) {
    if (RESERVED.has(name)) continue;
    const values = valuesOf(claims, source) ?? [];
    if (values.length === 0) delete found[name];
    else found[name] = values.length > 1 || Array.isArray(claimAt(claims, source)) ? values : values[0];
  }
  for (const [name, property] of PROPERTIES) {
    const values = read(claims, name, property, issuer.claims[name]);
    if (values.length > 0) found[name] = property.list ? values : values[0];
  }
  found.client_qualifications ??= [];
  const name = nameOf(found);
  if (name) found.subject_name = name;
  else delete found.subject_name;
  const properties = found as SubjectProperties;
  requireWholeDelegation(properties, issuer.claims);
  const purpose = purposeOf(claims, issuer.claims.purpose_of_use);
  return { issuer: issuer.issuer, identity: identityOf(issuer.issuer, properties, purpose), purpose, properties };
}

function read(claims: Claims, name: string, property: Property, mapped: string | undefined): string[] {
  // A token that is limited to a patient must never be taken for one without that limit.
  const strict = name === 'patient_bsn';
  const sources = mapped ? [mapped, strict ? name : undefined] : [name, property.alias];
  const values = new Set<string>();
  for (const source of sources) {
    const given = source === undefined ? undefined : valuesOf(claims, source);
    if (strict && given?.length === 0) throw unreadable(`The claim ${source} has no value.`);
    for (const value of given ?? []) {
      if (!strict && (value === null || value === '')) continue;
      const text = textOf(value);
      const result = text === undefined ? undefined : property.read(text);
      if (result === undefined) throw unreadable(`The claim ${source} is not a well-formed ${name}.`);
      for (const item of [result].flat()) values.add(item);
    }
  }
  if (values.size > 1 && !property.list) throw unreadable(`It gives more than one ${name}.`);
  return [...values];
}

/** A purpose that cannot be read must not be taken for treatment, which is what a token without one gets. */
function purposeOf(claims: Claims, mapped: string | undefined): string {
  const given = ['purpose_of_use', mapped ?? []].flat().map((source) => valuesOf(claims, source));
  if (given.some((values) => values?.length === 0)) throw unreadable('The purpose_of_use has no value.');
  const stated = [...given.flat(), ...detailValues(claims, 'purpose_of_use')].filter((value) => (value ?? '') !== '');
  const codes = new Set(stated.map(textOf).map((text) => text && purposeCode(text)));
  if (codes.has(undefined)) throw unreadable('The purpose_of_use is not a well-formed code.');
  if (codes.size > 1) throw unreadable('It gives more than one purpose_of_use.');
  return [...codes][0] ?? TREATMENT;
}

/** A name decides nothing, so one that cannot be read is passed over. */
function nameOf(found: Claims): string | undefined {
  const names = [found.subject_name, found.user_name, found.name, found.employee_name].flat();
  return names.find((name): name is string => typeof name === 'string' && name.trim() !== '')?.slice(0, MAX_NAME_CHARS);
}

function requireWholeDelegation(properties: SubjectProperties, mapping: IssuerConfig['claims']): void {
  const missing = ['delegation_registered_by', 'delegation_role_code'].filter((name) => !properties[name]);
  if (missing.length !== 1) return;
  const claim = mapping[missing[0] as string] ?? missing[0];
  throw new Refusal('claim_missing', { detail: `A delegation needs ${claim} too.`, reason: `no ${claim}` });
}

/** A digest, because it becomes part of keys in the store and one of its parts is a BSN. */
function identityOf(issuer: string, properties: SubjectProperties, purpose: string): string {
  const parts = [
    'client_id',
    'sub',
    'subject_organization_id',
    'subject_id',
    'delegation_registered_by',
    'patient_bsn',
  ];
  // Treatment adds nothing, so that page links from versions that knew no purpose stay valid.
  const other = purpose === TREATMENT ? [] : [purpose];
  return sha256(JSON.stringify([issuer, ...parts.map((name) => properties[name]), ...other]));
}
