import type { Access, RequestEvent } from '../audit/event.js';
import { type Format, Unreadable } from '../fhir/document/document.js';
import { writeResource } from '../fhir/document/serialize.js';
import { refusalOutcome } from '../fhir/outcome.js';
import type { Message } from '../fhir/request/parse.js';
import { targetOf } from '../forward/forward.js';
import type { Answer, Ask } from '../holder/request-scope.js';
import { log } from '../log.js';
import type { SubjectProperties } from '../policy/caller.js';
import { Refusal } from '../refusal.js';
import { contentTypeOf } from '../release/release.js';

// How a request and its outcome are put into its audit record.

const MAX_URL_CHARS = 8192;
const MAX_CLAIM_CHARS = 120;
const subjects = new WeakMap<SubjectProperties, Record<string, unknown>>();

export function describe(
  { method, target }: Pick<Message, 'method' | 'target'>,
  ask?: Ask,
): NonNullable<Access['request']> {
  if (!ask) return { method, url: target.slice(0, MAX_URL_CHARS).replace(/(token|_page)=[^&]*/gi, '$1=…') };
  const { interaction, type, id, operation, path, params } = ask.request;
  const url = targetOf(
    path,
    params.filter(({ name }) => name !== '_page'),
  ).slice(0, MAX_URL_CHARS);
  return { method, url, interaction, type, id, operation, page: ask.page && true };
}

/** An issuer may put anything in a claim. What is long, or is called a token, may be a credential and is left out. */
export function describeSubject(properties: SubjectProperties): Record<string, unknown> {
  const isKept = ([name, value]: [string, unknown]): boolean =>
    /^(?:subject|client)_(?!assertions)/.test(name) ||
    (!/token|secret/i.test(name) && JSON.stringify(value ?? null).length <= MAX_CLAIM_CHARS);
  const subject = subjects.get(properties) ?? Object.fromEntries(Object.entries(properties).filter(isKept));
  subjects.set(properties, subject);
  return subject;
}

export function noteAnswer(access: Access, answer: Answer): Answer {
  access.decision = 'allow';
  access.status = answer.status;
  return answer;
}

/** The one place where a refusal becomes an answer. */
export function refusalAnswer(refusal: Refusal, format: Format, requestId: string, access: Access): Answer {
  const { status, code, notes } = refusal;
  Object.assign(access, {
    decision: status < 500 ? 'deny' : 'error',
    status,
    code,
    reason: notes.reason ?? notes.detail,
    released: undefined,
  });
  // What was allowed of a batch or transaction that fails as a whole is not released either.
  for (const entry of (access as RequestEvent).entries ?? []) {
    if (!entry.code)
      Object.assign(entry, {
        decision: access.decision,
        status,
        code,
        reason: 'the whole was refused',
        released: undefined,
      });
  }
  const headers = {
    'content-type': contentTypeOf(format),
    ...(status === 503 && { 'retry-after': '5' }),
    ...notes.headers,
  };
  return { status, headers, body: Buffer.from(writeResource(refusalOutcome(refusal, requestId), format)) };
}

/** Whatever was thrown, nothing is forwarded or released. A client's unreadable body is a Refusal by now. */
export function toRefusal(error: unknown): Refusal {
  if (error instanceof Refusal) return error;
  if (error instanceof Unreadable) return new Refusal('upstream_failed', { reason: error.message });
  // The frames only: a message may quote data.
  const { name, stack = '' } = error instanceof Error ? error : new Error();
  log.error({ name, frames: stack.split('\n').filter((line) => /^\s+at /.test(line)) }, 'unexpected failure');
  return new Refusal('internal_error', { reason: name });
}
