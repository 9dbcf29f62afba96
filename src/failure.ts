import { Unreadable } from './fhir/document/document.js';
import { log } from './log.js';
import { Refusal } from './refusal.js';

/** Whatever was thrown, nothing is forwarded or released. A client's unreadable body is a Refusal by now. */
export function toRefusal(error: unknown): Refusal {
  if (error instanceof Refusal) return error;
  if (error instanceof Unreadable) return new Refusal('upstream_failed', { reason: error.message });
  // The frames only: a message may quote data.
  const { name, stack = '' } = error instanceof Error ? error : new Error();
  log.error({ name, frames: stack.split('\n').filter((line) => /^\s+at /.test(line)) }, 'unexpected failure');
  return new Refusal('internal_error', { reason: name });
}
