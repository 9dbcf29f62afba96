import type { AuditLog } from '../audit/log/audit-log.js';
import { withChallenge } from '../auth/national.js';
import { toRefusal } from '../failure.js';
import { askedFormat } from '../fhir/request/media.js';
import { log } from '../log.js';
import { decisions, emergencyAccesses, stopwatch } from '../metrics.js';
import { type Answer, refusalAnswer } from '../release/answer.js';
import type { Release } from '../release/release.js';
import type { Arrival, Exchange } from './exchange.js';
import { decisionOf, recordOf } from './record.js';

/** Puts the record on disk, and only then gives the answer. When the record cannot be written, that is the answer. */
export async function conclude(audit: AuditLog, arrival: Arrival, exchange: Exchange): Promise<Answer> {
  const lap = stopwatch();
  const record = recordOf('request', arrival, { sent: arrival.sent, ...exchange });
  const failure = await audit.record(record).then(() => undefined, toRefusal);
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
