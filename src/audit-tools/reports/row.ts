// What an export may tell about a record. A record can name other patients: in a refused URL, in a token's claims, in a
// reason, or in a batch's other entries. So a row is built from a list of fields, and is never the record itself.

import type { Access, RequestEvent } from '../../audit/event.js';
import type { Seal } from '../../audit/log/line.js';
import type { SubjectProperties } from '../../policy/caller.js';
import type { RequestRecord } from '../log/read.js';

/** `unknown`: a write was sent to the FHIR server, and no usable answer to it was recorded. */
export type Outcome = 'done' | 'refused' | 'failed' | 'unknown';

/** The claims that say who asked. */
export type Subject = Partial<SubjectProperties> & { readonly subject_name?: string | undefined };

export interface Row
  extends Pick<RequestEvent, 'event' | 'request_id' | 'holder' | 'address' | 'issuer' | 'purpose'>,
    Pick<
      Access,
      | 'policies'
      | 'mitz'
      | 'decision'
      | 'status'
      | 'code'
      | 'released'
      | 'counted'
      | 'emergency'
      | 'lifted'
      | 'restricted'
    >,
    Pick<Seal, 'time' | 'chain' | 'seq' | 'hash'> {
  readonly subject: Subject;
  readonly request: Partial<NonNullable<Access['request']>>;
  readonly patient: { readonly bsn?: string | undefined; readonly id?: string | undefined };
  readonly outcome: Outcome;
  /** How many more resources were restricted than the record lists. */
  readonly more_restricted?: number | undefined;
}

interface RowOptions {
  /** The patient whom the export is about, if it is about one. */
  readonly bsn?: string | undefined;
  /** The request has a `write` record. */
  readonly wasForwarded?: boolean;
  /** Only the patient's own overview says what they have restricted. */
  readonly showsRestricted?: boolean;
}

const WORD = /^[A-Za-z_-]+$/;
const PATIENT_ID = /(Patient(?:\/|%2F))([A-Za-z0-9.-]+)/gi;
const PATIENT_BSN = /((?:\/bsn|%2Fbsn|2\.4\.6\.3)(?:\||%7C))(\d+)/gi;
const WRITES = new Set(['create', 'update', 'patch', 'delete']);

/** `access` is the record itself or one of its entries. */
export function rowOf(record: RequestRecord, access: Access, options: RowOptions = {}): Row {
  const { bsn, wasForwarded, showsRestricted } = options;
  const final = decisive(record, access);
  const decision = final.decision ?? record.decision;
  const status = final.status ?? record.status;
  const sent = wasForwarded && (access === record || isWrite(access));
  const unanswered = record.event === 'write' ? decision === 'allow' : sent && decision === 'error';
  const outcome = unanswered ? 'unknown' : outcomeOf(decision, status);
  const allowed = decision === 'allow' || outcome === 'unknown';
  // In a refused request, the id and the BSN may be those of two people.
  const patient = bsn ? { bsn, id: allowed ? access.patient?.id : undefined } : { ...access.patient };
  // The record of a whole batch says nothing about one patient beyond its method.
  const detailed = allowed && !(access === record && record.entries);
  return {
    time: record.time,
    event: record.event,
    request_id: record.request_id,
    holder: record.holder,
    address: record.address,
    issuer: record.issuer,
    subject: subjectOf(record),
    request: requestOf(access, detailed ? patient : undefined),
    patient,
    policies: access.policies?.map((policy) => ({ ...policy, reasons: policy.reasons.filter(isWord) })),
    mitz: access.mitz,
    decision,
    status,
    code: final.code,
    outcome,
    released: detailed ? access.released : undefined,
    counted: detailed ? access.counted : undefined,
    chain: record.chain,
    seq: record.seq,
    hash: record.hash,
    purpose: record.purpose,
    emergency: access.emergency ?? record.emergency,
    lifted: detailed ? nonEmpty(access.lifted) : undefined,
    restricted: showsRestricted && !(access === record && record.entries) ? nonEmpty(access.restricted) : undefined,
    more_restricted: showsRestricted ? access.omitted?.restricted : undefined,
  };
}

/** What holds the outcome of an entry. A refused transaction releases nothing, whatever was decided about one entry. */
export function decisive(record: RequestEvent, access: Access): Access {
  return record.decision && record.decision !== 'allow' ? record : access;
}

export function subjectOf(record: RequestEvent): Subject {
  const subject: Partial<SubjectProperties> = record.subject ?? {};
  // Records from before `subject_name` hold the name under the claim that the issuer used.
  const names = [subject.subject_name, subject.user_name, subject.name, subject.employee_name];
  return {
    client_id: subject.client_id,
    subject_id: subject.subject_id,
    subject_role: subject.subject_role,
    subject_organization_id: subject.subject_organization_id,
    subject_organization: subject.subject_organization,
    subject_facility_type: subject.subject_facility_type,
    delegation_registered_by: subject.delegation_registered_by,
    delegation_role_code: subject.delegation_role_code,
    subject_name: names.find((name): name is string => typeof name === 'string' && name.trim() !== ''),
  };
}

function nonEmpty<T>(list: readonly T[] | undefined): readonly T[] | undefined {
  return list?.length ? list : undefined;
}

function outcomeOf(decision: Access['decision'], status = 200): Outcome {
  if (decision === 'deny') return 'refused';
  return decision === 'allow' && status < 400 ? 'done' : 'failed';
}

/** With the URL and the id only if a patient is given, and then without the others that the URL mentions. */
function requestOf({ request }: Access, patient: Row['patient'] | undefined): Row['request'] {
  if (!request) return {};
  const { method, url, interaction, type, id, operation, page } = request;
  if (!patient) return { method, interaction, type: wordOrNothing(type), operation: wordOrNothing(operation) };
  const own = url
    .replace(PATIENT_ID, (whole, start, found) => (found === patient.id ? whole : `${start}***`))
    .replace(PATIENT_BSN, (whole, start, found) => (found === patient.bsn ? whole : `${start}***`));
  return { method, url: own, interaction, type, id, operation, page };
}

function isWrite({ request }: Access): boolean {
  return WRITES.has(request?.interaction ?? '');
}

function isWord(text: string): boolean {
  return WORD.test(text);
}

function wordOrNothing(text: string | undefined): string | undefined {
  return text && isWord(text) ? text : undefined;
}
