// The audit record of a request, made from the values that its stages returned.

import { type Access, CUT, type RequestEvent, type Restricted } from '../audit/event.js';
import { readReference } from '../fhir/references.js';
import { askedFormat } from '../fhir/request/media.js';
import { targetOf } from '../fhir/request/params.js';
import { givesResult } from '../fhir/request/request.js';
import { wantsCountOnly } from '../fhir/request/subset.js';
import type { Caller, SubjectProperties } from '../policy/caller.js';
import type { Refusal } from '../refusal.js';
import type { Arrival, Exchange, Outcome } from './exchange.js';
import { cutText, fitAccesses, fitSubject, MAX_TEXT_BYTES } from './record-size.js';

const MAX_CLAIM_CHARS = 120;
const subjects = new WeakMap<SubjectProperties, Record<string, unknown>>();

export function outcomeOf(exchange: Exchange): Outcome {
  const { caller, request, release, refusal } = exchange;
  const ofEntries = exchange.entries?.map((entry) =>
    refusal ? refusedWithWhole(accessOf(entry), refusal) : accessOf(entry),
  );
  const [access = {}, ...entries] = fitAccesses(accessOf(exchange), ofEntries, caller !== undefined);
  const format = request && askedFormat(request);
  return { access, entries: ofEntries && entries, answer: refusal ? undefined : release?.answer, refusal, format };
}

/** The outcome of a request that is refused after all. */
export function refused({ access, entries, format }: Outcome, refusal: Refusal): Outcome {
  const reason = refusal.notes.reason ?? refusal.notes.detail;
  // What had only the code of the whole gets the new one.
  const anew = (one: Access): Access =>
    refusedWithWhole(one.code === access.code ? { ...one, code: undefined } : one, refusal);
  return {
    access: { ...anew(access), reason },
    entries: entries?.map(anew),
    refusal,
    format,
  };
}

/** What was allowed in a bundle that is refused as a whole is not released either. */
function refusedWithWhole(access: Access, refusal: Refusal): Access {
  if (access.code) return access;
  const { status, code } = refusal;
  const nothing = {
    released: undefined,
    counted: undefined,
    withheld: undefined,
    emergency: undefined,
    lifted: undefined,
  };
  return { ...access, ...nothing, decision: decisionOf(refusal), status, code, reason: 'the whole was refused' };
}

export function recordOf(
  event: RequestEvent['event'],
  arrival: Arrival,
  caller: Caller | undefined,
  { access, entries }: Outcome,
): RequestEvent {
  const { holder, requestId, traceparent, address } = arrival;
  return {
    event,
    request_id: requestId,
    trace_id: traceparent?.slice(3, 35),
    holder: holder && { ura: holder.config.ura, public_url: holder.config.public_url, name: holder.config.name },
    address,
    issuer: caller?.issuer,
    subject: caller && describeSubject(caller.properties),
    purpose: caller?.purpose,
    ...access,
    entries,
  };
}

export function accessOf(exchange: Exchange): Access {
  const { admission, target, context, decision, verdicts: enforced, permit } = exchange.authorization ?? {};
  const verdicts = exchange.shadows?.length ? [...(enforced ?? []), ...exchange.shadows] : enforced;
  const { restricted, lifted } = exchange.check?.restrictions?.ofPatient() ?? {};
  const { refusal } = exchange;
  const release = refusal ? undefined : exchange.release;
  const counted =
    (release?.answer.status === 200 &&
      !release.released?.length &&
      exchange.request &&
      givesResult(exchange.request) &&
      wantsCountOnly(exchange.request)) ||
    undefined;
  const patient = (context ?? target ?? admission)?.patient;
  return {
    request: describeRequest(exchange),
    patient: patient && { id: patient.id, bsn: patient.bsn },
    grants: context?.grants,
    local_consent: context?.localConsent,
    mitz: decision?.mitz.length ? decision.mitz : undefined,
    policies: verdicts?.map(([{ name, hash, mode }, { allow, reasons }]) => ({ name, hash, mode, allow, reasons })),
    decision: decisionOf(refusal),
    status: refusal?.status ?? release?.answer.status,
    code: refusal?.code,
    reason: refusal?.notes.reason ?? refusal?.notes.detail,
    released: release?.released,
    counted,
    withheld: release?.withheld || undefined,
    restricted: listed(restricted),
    emergency: (!refusal && permit?.isEmergency && patient && true) || undefined,
    lifted:
      release && lifted?.size
        ? listed(lifted, counted ? undefined : new Set(release.released?.map((one) => readReference(one).key)))
        : undefined,
  };
}

function listed(
  grounds: ReadonlyMap<string, string> | undefined,
  only?: ReadonlySet<string>,
): Restricted[] | undefined {
  const all = [...(grounds ?? [])].flatMap(([resource, by]) => (!only || only.has(resource) ? { resource, by } : []));
  return all.length > 0 ? all : undefined;
}

export function decisionOf(refusal: Refusal | undefined): NonNullable<Access['decision']> {
  if (!refusal) return 'allow';
  return refusal.isFailure ? 'error' : 'deny';
}

export function describeRequest({ sent, request }: Exchange): Access['request'] {
  if (!sent) return undefined;
  const { method, target } = sent;
  if (!request) return { method, url: describeUrl(target).replace(/(token|_page)=[^&]*/gi, `$1=${CUT}`) };
  const { interaction, type, id, operation, path, params, page } = request;
  const shown = params.filter(({ name }) => name !== '_page');
  return {
    method,
    url: describeUrl(targetOf(path, shown)),
    interaction,
    type,
    id,
    operation,
    page: page && true,
  };
}

function describeUrl(url: string): string {
  return cutText(url.slice(0, MAX_TEXT_BYTES + 1).replaceAll(CUT, encodeURIComponent(CUT)), MAX_TEXT_BYTES);
}

/** An issuer may put anything in a claim. What is long, or is called a token, may be a credential and is left out. */
function describeSubject(properties: SubjectProperties): Record<string, unknown> {
  const isKept = ([name, value]: [string, unknown]): boolean =>
    /^(?:subject|client)_(?!assertions)/.test(name) ||
    (!/token|secret/i.test(name) && JSON.stringify(value ?? null).length <= MAX_CLAIM_CHARS);
  const subject = subjects.get(properties) ?? fitSubject(Object.fromEntries(Object.entries(properties).filter(isKept)));
  subjects.set(properties, subject);
  return subject;
}
