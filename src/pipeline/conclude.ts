import { type AuditLog, RecordTooLong } from '../audit/log/audit-log.js';
import { withChallenge } from '../auth/national.js';
import { toRefusal } from '../failure.js';
import { askedFormat } from '../fhir/request/media.js';
import { log } from '../log.js';
import { decisions, emergencyAccesses, stopwatch } from '../metrics.js';
import { Refusal } from '../refusal.js';
import { type Answer, refusalAnswer } from '../release/answer.js';
import type { Release } from '../release/release.js';
import type { Arrival, Exchange } from './exchange.js';
import { decisionOf, recordOf } from './record.js';

/** So many entries fit in a line when nothing was released. Only a raised `limits.entries` lets a bundle have more. */
const MAX_REFUSED_ENTRIES = 10_000;

/** Puts the record on disk, and only then gives the answer. When the record cannot be written, that is the answer. */
export async function conclude(audit: AuditLog, arrival: Arrival, exchange: Exchange): Promise<Answer> {
  const lap = stopwatch();
  const record = recordOf('request', arrival, { sent: arrival.sent, ...exchange });
  const failure = await audit.record(record).then(
    () => undefined,
    (error) => (error instanceof RecordTooLong ? refuseTooLong(audit, arrival, exchange) : toRefusal(error)),
  );
  lap('audit');

  const holder = arrival.holder?.config.ura;
  const refusal = failure ?? exchange.refusal;
  decisions.inc({ holder: holder ?? '', decision: decisionOf(refusal), code: refusal?.code ?? '' });
  const emergencies = failure ? 0 : (record.entries ?? [record]).filter(({ emergency }) => emergency).length;
  if (emergencies > 0) emergencyAccesses.inc({ holder }, emergencies);
  if (!refusal) return (exchange.release as Release).answer;
  if (refusal.status >= 500 && refusal.code !== 'overloaded') {
    log.warn(
      { request_id: arrival.requestId, holder, code: refusal.code, reason: refusal.notes.reason },
      'request failed',
    );
  }
  const format = (exchange.request && askedFormat(exchange.request)) ?? arrival.format();
  return refusalAnswer(withChallenge(refusal, exchange.caller), format, arrival.requestId);
}

/** A record cannot leave out what was released. If that makes it too long, nothing is released, and that is recorded. */
function refuseTooLong(audit: AuditLog, arrival: Arrival, exchange: Exchange): Promise<Refusal> {
  const refusal =
    exchange.refusal ?? new Refusal('answer_too_large', { detail: 'One record of the access log cannot list it all.' });
  const entries = exchange.entries?.slice(0, MAX_REFUSED_ENTRIES);
  const record = recordOf('request', arrival, { sent: arrival.sent, ...exchange, refusal, entries });
  const omitted = (exchange.entries?.length ?? 0) - MAX_REFUSED_ENTRIES;
  if (omitted > 0) record.omitted = { ...record.omitted, entries: omitted };
  return audit.record(record).then(() => refusal, toRefusal);
}
