import type { Limits } from '../config/schema.js';
import { Lease } from '../net/memory-budget.js';
import { Refusal } from '../refusal.js';

/** The requests in flight. It outlives reloads. */
export class Load {
  requests = 0;
  /** By holder, so that one whose server hangs cannot take the places of the others. */
  readonly byHolder = new Map<string, number>();
}

/** One request's part of the load, from its arrival until it is both handled and out of the door. */
export class RequestLease extends Lease {
  /** The pipeline and the connection. */
  private users = 2;

  constructor(
    private readonly load: Load,
    private readonly holder: string,
    private readonly limits: Limits,
  ) {
    super(limits.buffered_bytes);
    load.requests++;
    load.byHolder.set(holder, (load.byHolder.get(holder) ?? 0) + 1);
  }

  checkRoom(): void {
    const { requests_in_flight: limit } = this.limits;
    if ((this.load.byHolder.get(this.holder) ?? 0) > limit) {
      throw new Refusal('overloaded', { detail: `limits.requests_in_flight is ${limit}.` });
    }
  }

  /** The answer is sent, or the client left. */
  end(): void {
    if (this.ended) return;
    this.ended = true;
    for (const cancel of this.onEnd) cancel();
    this.release();
  }

  release(): void {
    if (--this.users > 0) return;
    const { load, holder } = this;
    this.free();
    load.requests--;
    load.byHolder.set(holder, (load.byHolder.get(holder) ?? 1) - 1);
  }
}
