import { Refusal } from '../refusal.js';

let buffered = 0;

/** What all budgets of the process hold together. */
export function bufferedBytes(): number {
  return buffered;
}

/** The share of `limits.buffered_bytes` that one request or look-up holds while it lasts. */
export class MemoryBudget {
  private bytes = 0;
  private freed = false;

  constructor(private readonly maxBuffered: number) {}

  /** Throws a Refusal when the process may buffer no more. */
  reserve(bytes: number): void {
    if (this.freed || buffered + bytes > this.maxBuffered)
      throw new Refusal('overloaded', { detail: `limits.buffered_bytes is ${this.maxBuffered}.` });
    buffered += bytes;
    this.bytes += bytes;
  }

  free(): void {
    buffered -= this.bytes;
    this.bytes = 0;
    this.freed = true;
  }
}
