import type { Access } from '../../audit/event.js';
import type { RequestRecord } from '../log/read.js';
import { DAY, dutchTime, HOUR } from '../period.js';
import { typesSeen } from '../reports/formats/kinds-of-data.js';
import { decisive, rowOf, type Subject, subjectOf } from '../reports/row.js';
import { Activity } from './activity.js';
import { Attempts } from './attempts.js';
import { DistinctCount, hashOf } from './bounded.js';
import type { Description, Findings, Kind } from './findings.js';
import { Tally } from './peers.js';
import { Sample, type UserAndPatient } from './sample.js';
import { THRESHOLDS } from './thresholds.js';

/** A user, or a system that asks without one. Only a user who was active in the period has a tally. */
interface Caller {
  readonly attempts: Attempts;
  tally?: Tally;
}

/** Follows the requests of the log in order, and keeps a fixed amount for each user and organisation. */
export class RequestReview {
  readonly activity = new Activity();
  readonly patients = new DistinctCount();
  readonly organizations = new Map<string, Tally>();
  readonly sample = new Sample(THRESHOLDS.sample);
  /** The holders that were asked in the period, by URA and public URL. */
  readonly holders = new Map<string, NonNullable<RequestRecord['holder']>>();
  private readonly callers = new Map<string, Caller>();
  private readonly known = new Set<string>();
  /** From this time on, an organisation that was not seen before is new. */
  private settled: string | undefined;
  /** A refusal from this time on can be followed by an access in the period. */
  readonly runUp: string;

  /** `first` is the period's first time. The requests before it are history only. */
  constructor(
    private readonly first: string,
    private readonly findings: Findings,
  ) {
    this.runUp = first && later(first, -THRESHOLDS.refusal_hours * HOUR);
  }

  get users(): Tally[] {
    return [...this.callers.values()].flatMap(({ tally }) => tally ?? []);
  }

  knows(organization: string | undefined): boolean {
    return organization !== undefined && this.known.has(organization);
  }

  add(record: RequestRecord): void {
    const isInPeriod = record.time >= this.first;
    this.noteOrganization(record, isInPeriod);
    if (record.time < this.runUp) return;
    if (isInPeriod) this.activity.add(record.time, record.decision);
    if (isInPeriod && record.holder)
      this.holders.set(`${record.holder.ura} ${record.holder.public_url}`, record.holder);
    if (!record.subject) return;
    const user = userKey(record.subject);
    const caller = kept(this.callers, user, () => ({ attempts: new Attempts() }));
    const { attempts } = caller;
    const tallies = isInPeriod ? this.talliesOf(record, caller) : [];
    const refusedPatients = new Set<string | undefined>();
    for (const access of record.entries?.length ? record.entries : [record]) {
      const decision = decisive(record, access).decision ?? record.decision;
      const patient = namesOf(record, access);
      if (decision === 'deny' && attempts.noteRefusal(record, access, patient)) refusedPatients.add(patient[0]);
      const refusal = decision === 'allow' && attempts.noteAccess(record, patient);
      if (!isInPeriod) continue;
      if (refusal) this.find('refusal_then_access', `${user} ${patient[0]}`, record, access, { refusal });
      if (decision === 'allow' && patient[0]) {
        this.noteOpened(patient[0], tallies);
        this.offerToSample(record, access, { user, patient });
      }
      this.noteEmergency(record, access, `${user} ${patient[0]}`);
      this.noteWithheld(record, access);
    }
    for (const tally of tallies) {
      tally.requests++;
      tally.refusals += refusedPatients.size;
    }
  }

  private noteOrganization(record: RequestRecord, isInPeriod: boolean): void {
    this.settled ??= isInPeriod ? later(record.time, THRESHOLDS.settling_days * DAY) : this.first;
    const ura = record.subject?.subject_organization_id;
    if (typeof ura !== 'string' || this.known.has(ura)) return;
    this.known.add(ura);
    if (record.time < this.settled) return;
    const describe = (): Description => ({
      time: record.time,
      subject: organizationOf(subjectOf(record)),
      holder: record.holder,
    });
    this.findings.add('new_organization', ura, describe, { request_id: record.request_id });
  }

  /** A system that asks without a user counts towards its organisation only. */
  private talliesOf(record: RequestRecord, caller: Caller): Tally[] {
    const { subject_id, subject_role, subject_organization_id: ura, subject_facility_type } = record.subject ?? {};
    if (subject_id) caller.tally ??= new Tally(subjectOf(record), String(subject_role));
    const make = (): Tally => new Tally(organizationOf(subjectOf(record)), String(subject_facility_type));
    const organization = typeof ura === 'string' ? kept(this.organizations, ura, make) : undefined;
    return [caller.tally, organization].filter((tally) => tally !== undefined);
  }

  private noteOpened(patient: string, tallies: readonly Tally[]): void {
    const hash = hashOf(patient);
    this.patients.add(hash);
    for (const { opened } of tallies) opened.add(hash);
  }

  private offerToSample(record: RequestRecord, access: Access, pair: UserAndPatient): void {
    const isFirst = (record.entries?.find(isAllowedAboutPatient) ?? access) === access;
    if (isFirst && record.purpose !== 'ETREAT') this.sample.offer(record.hash, pair, () => rowOf(record, access));
  }

  private noteEmergency(record: RequestRecord, access: Access, userAndPatient: string): void {
    const wasInEffect = access.emergency ?? record.emergency;
    if (!wasInEffect && record.purpose !== 'ETREAT') return;
    // A refusal is a finding of its own, so that it never stands for an access.
    const { code } = decisive(record, access);
    // Several people may share an account.
    const key = `${userAndPatient} ${subjectOf(record).subject_name} ${dutchTime(record.time).slice(0, 10)} ${code}`;
    this.find(wasInEffect ? 'emergency' : 'emergency_claimed', key, record, access, { code });
  }

  /** These are faults of the FHIR server or of its data, so they are gathered by holder and not by user. */
  private noteWithheld({ time, holder, request_id }: RequestRecord, { withheld, code, request }: Access): void {
    if (!withheld && code !== 'answer_withheld') return;
    const describe = (): Description => ({ time, holder, type: request?.type, code });
    this.findings.add('withheld', `${holder?.public_url} ${request?.type} ${code}`, describe, { request_id });
  }

  private find(kind: Kind, key: string, record: RequestRecord, access: Access, more: Description): void {
    const { time, holder, request_id } = record;
    const describe = (): Description => ({
      time,
      subject: subjectOf(record),
      holder,
      patient: access.patient,
      ...more,
    });
    const isEmergency = kind === 'emergency' || kind === 'emergency_claimed';
    const opened = isEmergency ? typesOpened(record, access) : undefined;
    this.findings.add(kind, key, describe, more.code ? { request_id } : { request_id, opened, lifted: access.lifted });
  }
}

/** A user's id need only be unique within an organisation. */
function userKey({ subject_organization_id, subject_id, client_id }: Readonly<Record<string, unknown>>): string {
  return `${subject_organization_id}\n${subject_id}\n${subject_id ? '' : client_id}`;
}

function organizationOf({ subject_organization_id, subject_organization, subject_facility_type }: Subject): Subject {
  return { subject_organization_id, subject_organization, subject_facility_type };
}

/** A record may have the patient's id, the BSN or both. The first name is the one to count by. */
function namesOf({ holder }: RequestRecord, { patient: { id, bsn } = {} }: Access): string[] {
  const names = id ? [`${holder?.ura}/${id}`] : [];
  if (bsn) names.push(bsn);
  return names;
}

/** A write whose answer was never recorded may have been made all the same. */
function typesOpened({ event }: RequestRecord, access: Access): string[] {
  return event === 'write' && access.request?.type ? [access.request.type] : typesSeen(access);
}

function isAllowedAboutPatient({ decision, patient }: Access): boolean {
  return decision === 'allow' && Boolean(patient?.id ?? patient?.bsn);
}

function kept<T>(map: Map<string, T>, key: string, make: () => T): T {
  const known = map.get(key);
  if (known) return known;
  const made = make();
  map.set(key, made);
  return made;
}

function later(time: string, milliseconds: number): string {
  return new Date(Date.parse(time) + milliseconds).toISOString();
}
