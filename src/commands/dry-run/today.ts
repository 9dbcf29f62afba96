// Whether today's configuration decides a recorded request as it was decided then.

import type { Access } from '../../audit/event.js';
import type { Parties } from './causes.js';
import { policyLinesOf, summaryOf } from './describe.js';
import { hasRulings, policiesAllowed } from './recorded.js';

/** One line, unless the decision differs. `today` is a dry run, which ends before the request would be forwarded. */
export function comparedWithToday(recorded: Access, today: Access, parties: Parties): string[] {
  if (today.decision === 'allow' && policiesAllowed(recorded)) {
    const isWhole = recorded.decision === 'allow' && !hasRulings(recorded);
    const unjudged = "Today's policies decide the same. What happened after their decision was not tried again.";
    return [isWhole ? "Today's policies decide the same." : unjudged];
  }
  const summary = summaryOf(today, parties);
  if (summary === summaryOf(recorded, parties)) return ["Today's configuration decides the same."];
  return [`Today's configuration decides otherwise. ${summary}`, ...policyLinesOf(today)];
}
