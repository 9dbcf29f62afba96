import { LRUCache } from 'lru-cache';
import { Refusal } from '../refusal.js';
import type { Store } from './store.js';

/** A DPoP proof is remembered for some 75 seconds, so this serves 6,000 a second. */
const MAX_CLAIMS = 450_000;
const MAX_COUNTERS = 50_000;
const MAX_VALUE_CHARACTERS = 32 * 1024 * 1024;
const SWEEP_SECONDS = 5;

interface Expiring<T> {
  value: T;
  readonly until: number;
}

/** The store of a single process. Counters and values make room for newer ones; claims never do. */
export class MemoryStore implements Store {
  private readonly claims = new Map<string, number>();
  private readonly counters = new LRUCache<string, Expiring<number>>({
    maxSize: MAX_COUNTERS,
    sizeCalculation: (): number => 1,
  });
  private readonly values = new LRUCache<string, Expiring<string>>({
    maxSize: MAX_VALUE_CHARACTERS,
    sizeCalculation: ({ value }: Expiring<string>, key: string): number => key.length + value.length + 200,
  });
  private swept = 0;

  constructor(private readonly maxClaims: number = MAX_CLAIMS) {}

  async claim(key: string, seconds: number): Promise<boolean> {
    const time = now();
    if (Math.abs(time - this.swept) >= SWEEP_SECONDS) this.sweep(time);
    if ((this.claims.get(key) ?? 0) > time) return false;
    if (this.claims.size >= this.maxClaims) {
      // Forgetting a claim to make room would let its proof be replayed.
      throw new Refusal('store_unavailable', { reason: `the memory store is full at ${this.maxClaims} proofs` });
    }
    this.claims.set(key, Math.ceil(time + seconds));
    return true;
  }

  async count(key: string, amount: number, seconds: number): Promise<number> {
    const counter = unexpired(this.counters.get(key)) ?? { value: 0, until: now() + seconds };
    counter.value += amount;
    this.counters.set(key, counter);
    return counter.value;
  }

  async put(key: string, value: string, seconds: number): Promise<void> {
    this.values.set(key, { value, until: now() + seconds });
  }

  async get(key: string): Promise<string | undefined> {
    return unexpired(this.values.get(key))?.value;
  }

  async ping(): Promise<void> {}

  async close(): Promise<void> {}

  private sweep(time: number): void {
    this.swept = time;
    for (const [key, until] of this.claims) if (until <= time) this.claims.delete(key);
  }
}

function now(): number {
  return Date.now() / 1000;
}

function unexpired<T>(entry: Expiring<T> | undefined): Expiring<T> | undefined {
  return entry && entry.until > now() ? entry : undefined;
}
