import type { RequestScope } from '../holder/request-scope.js';
import { Refusal } from '../refusal.js';

/** Counts per minute and per user of a client, whichever patient their token is for. */
export async function limitRate({ runtime, holder, caller }: RequestScope, requests: number): Promise<void> {
  const limit = holder.config.rate_limit?.requests_per_minute;
  if (limit === undefined || requests < 1) return;
  const { client_id, subject_organization_id, subject_id } = caller.properties;
  const key = `rate ${JSON.stringify([holder.config.public_url, caller.issuer, client_id, subject_organization_id, subject_id])}`;
  if ((await runtime.store.count(key, requests, 60)) > limit) {
    throw new Refusal('rate_limited', {
      detail: `rate_limit.requests_per_minute is ${limit}.`,
      headers: { 'retry-after': '60' },
    });
  }
}
