import type { Limits, ProcessConfig } from '../config/schema.js';
import type { ConsentAnswer } from '../context/mitz/mitz.js';
import type { MemoryBudget } from '../net/memory-budget.js';
import type { Caller } from '../policy/caller.js';
import type { PolicyTime } from '../policy/time-limit.js';
import type { Store } from '../store/store.js';
import type { Holder, Holders } from './holder.js';
import type { PageLinks } from './page-links.js';
import type { Workload } from './workload.js';

/** One configuration, ready to serve. A request keeps the one that it started with through a reload. */
export interface Runtime {
  readonly config: ProcessConfig;
  readonly holders: Holders;
  readonly pageLinks: PageLinks;
  readonly store: Pick<Store, 'count' | 'put' | 'get'>;
}

/** What holds for one HTTP request at one holder, in every stage. The entries of a bundle share it. */
export interface RequestScope {
  readonly runtime: Runtime;
  readonly holder: Holder;
  readonly caller: Caller;
  readonly limits: Limits;
  readonly memory?: MemoryBudget | undefined;
  /** Aborted when the client leaves. */
  readonly signal?: AbortSignal | undefined;
  /** Sent along with each forwarded request: our request id, and the client's `traceparent`. */
  readonly tracing: Readonly<Record<string, string>>;
  /** The questions put to Mitz so far, by patient, category and purpose. */
  readonly mitzAnswers: Map<string, Promise<ConsentAnswer>>;
  readonly policyTime: PolicyTime;
  /** Absent in a command, which serves no one else. */
  readonly workload?: Workload | undefined;
}
