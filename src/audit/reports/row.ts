// What an export may tell about a record. A record can name other patients: in a refused URL, in a token's claims, in a
// reason, or in a batch's other entries. So a row is built from a list of fields, and is never the record itself.

import type { SubjectProperties } from '../../policy/caller.js';
import type { Access, RequestEvent } from '../event.js';
import type { Seal } from '../log/line.js';

/** `unknown`: a write was sent to the FHIR server, and no usable answer to it was recorded. */
export type Outcome = 'done' | 'refused' | 'failed' | 'unknown';

export interface Row
  extends Pick<RequestEvent, 'event' | 'request_id' | 'holder' | 'address' | 'issuer'>,
    Pick<Access, 'policies' | 'mitz' | 'decision' | 'status' | 'code' | 'released'>,
    Pick<Seal, 'time' | 'chain' | 'seq' | 'hash'> {
  readonly subject: Partial<SubjectProperties>;
  readonly request: Partial<NonNullable<Access['request']>>;
  readonly patient: { readonly bsn: string; readonly id: string | undefined };
  readonly outcome: Outcome;
}

const WORD = /^[A-Za-z_-]+$/;
const PATIENT_ID = /(Patient(?:\/|%2F))([A-Za-z0-9.-]+)/gi;
const PATIENT_BSN = /((?:\/bsn|%2Fbsn|2\.4\.6\.3)(?:\||%7C))(\d+)/gi;
const WRITES = new Set(['create', 'update', 'patch', 'delete']);

/** `access` is the record itself or one of its entries. `forwarded`: the request has a `write` record. */
export function rowOf(record: RequestEvent & Seal, access: Access, bsn: string, forwarded: boolean): Row {
  // A refused transaction releases nothing, whatever was decided about one entry.
  const final = record.decision && record.decision !== 'allow' ? record : access;
  const decision = final.decision ?? record.decision;
  const status = final.status ?? record.status;
  const sent = forwarded && (access === record || isWrite(access));
  const unanswered = record.event === 'write' ? decision === 'allow' : sent && decision === 'error';
  const outcome = unanswered ? 'unknown' : outcomeOf(decision, status);
  const allowed = decision === 'allow' || outcome === 'unknown';
  const patient = { bsn, id: allowed ? access.patient?.id : undefined };
  const subject: Partial<SubjectProperties> = record.subject ?? {};
  // The record of a whole batch says nothing about one patient beyond its method.
  const detailed = allowed && !(access === record && record.entries);
  return {
    time: record.time,
    event: record.event,
    request_id: record.request_id,
    holder: record.holder,
    address: record.address,
    issuer: record.issuer,
    subject: {
      client_id: subject.client_id,
      subject_id: subject.subject_id,
      subject_role: subject.subject_role,
      subject_organization_id: subject.subject_organization_id,
      subject_organization: subject.subject_organization,
      subject_facility_type: subject.subject_facility_type,
      delegation_registered_by: subject.delegation_registered_by,
      delegation_role_code: subject.delegation_role_code,
    },
    request: requestOf(access, detailed ? patient : undefined),
    patient,
    policies: access.policies?.map((policy) => ({ ...policy, reasons: policy.reasons.filter(isWord) })),
    mitz: access.mitz,
    decision,
    status,
    code: final.code,
    outcome,
    released: detailed ? access.released : undefined,
    chain: record.chain,
    seq: record.seq,
    hash: record.hash,
  };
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
