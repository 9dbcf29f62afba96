// Rebuilds a request from its record in the access log.

import { type Access, CUT, type RequestEvent } from '../../audit/event.js';
import type { Patient } from '../../context/patients.js';
import type { PatientKey } from '../../fhir/ownership/patient.js';
import type { Holder } from '../../holder/holder.js';
import type { Runtime } from '../../holder/request-scope.js';
import { MAX_TEXT_BYTES } from '../../pipeline/record-size.js';
import { type Caller, purposeCode, type SubjectProperties, TREATMENT } from '../../policy/caller.js';
import { messageFor, type Scenario } from './dry-run.js';

/** Why a request cannot be rebuilt. */
export const GAPS = {
  unknown_holder: 'its holder is not in this configuration',
  no_caller: 'it has no verified token',
  cut: 'its URL, claims or entries were shortened in the log',
  body_missing: 'the log holds no bodies',
} as const;

export type Verdicts = NonNullable<Access['policies']>;

/** `access` is the record itself, or one of its entries. The caller supplies what Mitz would answer. */
export function recordedScenario(
  runtime: Runtime,
  record: RequestEvent,
  access: Access,
  body?: Buffer,
): Omit<Scenario, 'mitzPermits'> | keyof typeof GAPS {
  const { request } = access;
  const holder = holderOf(runtime, record);
  if (!holder) return 'unknown_holder';
  if (!request || (!record.subject && request.interaction !== 'capabilities')) return 'no_caller';
  // Earlier versions cut a URL at this length without marking it.
  if (request.url.length >= MAX_TEXT_BYTES || request.url.includes(CUT)) return 'cut';
  if (JSON.stringify(record.subject ?? {}).includes(`${CUT}"`)) return 'cut';
  if (!body && needsBody(request)) return 'body_missing';
  return {
    holder,
    caller: callerOf(record),
    message: messageFor(request.method, request.url, body),
    findPatient: async (key) => recordedPatient(access, key) ?? holder.patients.find(key),
  };
}

/** The form of a search and the parameters of an operation are in the record's URL, once they have been parsed. */
function needsBody({ method, interaction }: NonNullable<Access['request']>): boolean {
  if (!interaction) return /^(?:POST|PUT|PATCH)$/.test(method);
  return /^(?:create|update|patch|batch|transaction)$/.test(interaction);
}

export function holderOf({ holders }: Runtime, { holder }: RequestEvent): Holder | undefined {
  return holders.all.find(({ config }) => config.public_url === holder?.public_url);
}

export function callerOf({ issuer = '', subject, purpose }: RequestEvent): Caller {
  const properties = { client_qualifications: [], ...subject } as SubjectProperties;
  // Records from before the field `purpose` hold the claim among the others.
  const claimed = properties.purpose_of_use === undefined ? TREATMENT : String(properties.purpose_of_use);
  return { issuer, identity: '', purpose: purpose ?? purposeCode(claimed) ?? claimed, properties };
}

/** What Mitz answered to this very question, if it was asked. */
export function recordedAnswer(
  { patient, mitz }: Access,
  { bsn, category, purpose }: Parameters<Scenario['mitzPermits']>[0],
): boolean | undefined {
  if (patient?.bsn !== bsn) return undefined;
  return mitz?.find((asked) => asked.category === category && asked.purpose === purpose)?.permit;
}

/** The verdicts that counted, which leaves out those of shadow policies. */
export function enforcedIn({ policies = [] }: Access): Verdicts {
  return policies.filter(({ mode }) => mode !== 'shadow');
}

/** Whether the policies allowed it. A later stage may still have refused it. */
export function policiesAllowed(access: Access): boolean {
  const verdicts = enforcedIn(access);
  const isOpened = verdicts.some(({ mode, allow }) => mode === 'allow' && allow);
  return access.decision === 'allow' || (isOpened && verdicts.every(({ mode, allow }) => mode === 'allow' || allow));
}

/** The record of an early refusal holds the patient as the caller named them, which nobody had checked. */
function recordedPatient(access: Access, key: PatientKey): Patient | undefined {
  const { id, bsn } = access.patient ?? {};
  const wasFound = access.mitz?.length || policiesAllowed(access);
  const isSame = (key.id ?? id) === id && (key.bsn ?? bsn) === bsn;
  const isNew = access.request?.type === 'Patient' && /^(?:create|update)$/.test(access.request.interaction ?? '');
  return id && bsn && wasFound && isSame && !isNew ? { id, ids: [id], bsn, known: true } : undefined;
}

/** Whether resources were withheld, or left only in an emergency. A dry run sees no answer, and cannot judge that again. */
export function hasRulings({ restricted, lifted, withheld }: Access): boolean {
  return Boolean(restricted?.length || lifted?.length || withheld);
}
