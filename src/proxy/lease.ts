import type { Limits } from '../config/schema.js';
import type { Lease } from '../net/body.js';
import { Refusal } from '../refusal.js';

/** What all requests of the process hold together. It outlives reloads. */
export class Load {
  bytes = 0;
  requests = 0;
  /** By holder, so that one whose server hangs cannot take the places of the others. */
  readonly byHolder = new Map<string, number>();
}

/** One request's part of the load, from its arrival until it is both handled and out of the door. */
export class RequestLease implements Lease {
  ended = false;
  readonly onEnd = new Set<() => void>();
  private bytes = 0;
  /** The pipeline and the connection. */
  private users = 2;

  constructor(
    private readonly load: Load,
    private readonly holder: string,
    private readonly limits: Limits,
  ) {
    load.requests++;
    load.byHolder.set(holder, (load.byHolder.get(holder) ?? 0) + 1);
  }

  checkRoom(): void {
    const { requests_in_flight: limit } = this.limits;
    if ((this.load.byHolder.get(this.holder) ?? 0) > limit) {
      throw new Refusal('overloaded', { detail: `limits.requests_in_flight is ${limit}.` });
    }
  }

  reserve(bytes: number): void {
    const { buffered_bytes: limit } = this.limits;
    if (this.users === 0 || this.load.bytes + bytes > limit)
      throw new Refusal('overloaded', { detail: `limits.buffered_bytes is ${limit}.` });
    this.load.bytes += bytes;
    this.bytes += bytes;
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
    load.bytes -= this.bytes;
    load.requests--;
    load.byHolder.set(holder, (load.byHolder.get(holder) ?? 1) - 1);
  }
}
