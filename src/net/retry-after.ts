import type { Reply } from './endpoint.js';

/** A dependency's `Retry-After`, as a header to pass on. It holds seconds or a date, and nothing else. */
export function retryAfterIn({ headers }: Pick<Reply, 'headers'>): Record<string, string> {
  const value = headers['retry-after'] ?? '';
  return /^(?:\d{1,9}|\w{3}, \d\d \w{3} \d{4} [\d:]{8} GMT)$/.test(value) ? { 'retry-after': value } : {};
}
