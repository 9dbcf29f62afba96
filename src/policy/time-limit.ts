// `limits.policy_seconds`. An evaluation is synchronous, so every other request on its thread waits for it.

import { createContext, Script } from 'node:vm';
import { Refusal } from '../refusal.js';

export const DEFAULT_POLICY_SECONDS = 0.25;
const MIB = 1024 * 1024;
/** A smaller input counts as this much, so that each entry of a large batch adds a millisecond to the default limit. */
const LEAST_INPUT_BYTES = 4096;
/** The watchdog costs more than a usual evaluation. No shipped policy can be made slow by an input up to this size. */
const UNWATCHED_INPUT_BYTES = 4096;
const MAX_UNWATCHED_MS = 10;
/** An evaluation that had less of the processor than this was held up by the machine, and gets one more try. */
const STARVED_SHARE = 0.25;

export class OutOfTime extends Refusal {
  constructor(policy: string, seconds: number) {
    super('policy_failed', { reason: `${policy}: it takes longer than limits.policy_seconds, which is ${seconds}` });
  }
}

interface TimedPolicy {
  readonly name: string;
  readonly isShipped: boolean;
}

export type Allowances = Readonly<Record<'allow' | 'reasons', Allowance>>;

/**
 * The time that the policies have for one request, with all of its trials and entries. Each rule of each policy has its
 * own, so that neither a shadow policy nor a `reasons` rule can use up the time of a decision.
 */
export class PolicyTime {
  private readonly allowances = new Map<TimedPolicy, Allowances>();

  constructor(
    private readonly seconds: number = DEFAULT_POLICY_SECONDS,
    private readonly onOutOfTime: () => void = () => undefined,
  ) {}

  of(policy: TimedPolicy): Allowances {
    const allowances = this.allowances.get(policy) ?? {
      allow: new Allowance(policy, this.seconds, this.onOutOfTime),
      reasons: new Allowance(policy, this.seconds, this.onOutOfTime),
    };
    this.allowances.set(policy, allowances);
    return allowances;
  }
}

/** So many seconds for each started MiB of input: for one evaluation, and for all evaluations together. */
class Allowance {
  private inputBytes = 0;
  private usedMs = 0;

  constructor(
    private readonly policy: TimedPolicy,
    private readonly seconds: number,
    private readonly onOutOfTime: () => void,
  ) {}

  /** `prepare` gives the evaluation, and is not timed. It is called anew for a second try. See plain-rule.ts. */
  spend<T>(inputBytes: number, prepare: () => () => T, isPlain = false): T {
    this.inputBytes += Math.max(inputBytes, LEAST_INPUT_BYTES);
    const isWatched = !(this.policy.isShipped || isPlain) || inputBytes > UNWATCHED_INPUT_BYTES;
    for (let tries = 0; tries < 2; tries++) {
      const before = this.usedMs;
      const limitMs = Math.min(this.limitMs(inputBytes), this.limitMs(this.inputBytes) - before);
      if (limitMs <= 0) break;
      const evaluate = prepare();
      const value = isWatched ? this.measure(() => watch(evaluate, limitMs)) : this.estimate(evaluate);
      if (value !== TIMED_OUT) return value;
      if (this.usedMs - before >= limitMs * STARVED_SHARE) break;
    }
    this.usedMs = Number.POSITIVE_INFINITY;
    this.onOutOfTime();
    throw new OutOfTime(this.policy.name, this.seconds);
  }

  private limitMs(inputBytes: number): number {
    return this.seconds * 1000 * Math.ceil(inputBytes / MIB);
  }

  /** Asking for the processor time costs as much as a quick evaluation. One that seems slow was paused. */
  private estimate<T>(work: () => T): T {
    const startedAt = performance.now();
    const value = work();
    this.usedMs += Math.min(performance.now() - startedAt, MAX_UNWATCHED_MS);
    return value;
  }

  /** The clock also runs while the process is paused, and processor time also counts other threads. */
  private measure<T>(work: () => T): T {
    const [startedAt, cpuBefore] = [performance.now(), process.cpuUsage()];
    try {
      return work();
    } finally {
      const { user, system } = process.cpuUsage(cpuBefore);
      this.usedMs += Math.min(performance.now() - startedAt, (user + system) / 1000);
    }
  }
}

const TIMED_OUT = Symbol('timed out');
const CALL = new Script('work()');
let context: { work?: (() => unknown) | undefined } | undefined;

/** The `timeout` of node:vm is the one way to stop running Wasm on this thread. Nothing else of node:vm is relied on. */
function watch<T>(work: () => T, ms: number): T | typeof TIMED_OUT {
  context ??= createContext();
  context.work = work;
  try {
    return CALL.runInContext(context, { timeout: Math.min(Math.ceil(ms), 2 ** 31), displayErrors: false });
  } catch (error) {
    if (Object(error).code === 'ERR_SCRIPT_EXECUTION_TIMEOUT') return TIMED_OUT;
    throw error;
  } finally {
    context.work = undefined;
  }
}
