import type { ProcessConfig } from '../config/schema.js';
import { MemoryStore } from './memory.js';
import type { Store } from './store.js';

/** Never waits for Redis. Keep the store across reloads: a new memory store has forgotten which proofs were used. */
export async function openStore(redis: ProcessConfig['redis']): Promise<Store> {
  if (!redis) return new MemoryStore();
  // The Redis client is large, and a single copy of the proxy does not need it.
  const { RedisStore } = await import('./redis.js');
  return new RedisStore(redis);
}
