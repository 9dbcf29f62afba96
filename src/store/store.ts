/** Short-lived state that replicas share. Each method rejects with the Refusal `store_unavailable` when it cannot tell. */
export interface Store {
  /** Atomically marks a key as used for `seconds`. False when it was used already. */
  claim(key: string, seconds: number): Promise<boolean>;
  /** Atomically adds to a counter that lasts `seconds` from its first use, and gives the new count. */
  count(key: string, amount: number, seconds: number): Promise<number>;
  put(key: string, value: string, seconds: number): Promise<void>;
  get(key: string): Promise<string | undefined>;
  /** Rejects unless the store answers. */
  ping(): Promise<void>;
  close(): Promise<void>;
}
