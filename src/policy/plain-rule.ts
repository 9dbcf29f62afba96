// The watchdog costs several times what a usual evaluation does. A rule that only looks values up and compares them
// ends in a time that grows with its input alone, so on a small input it can do without.

import { type Instruction, OP, type WasmFunction } from './bytecode.js';

/** The functions of OPA's runtime that build no value, and that read their arguments once. */
const PLAIN_CALL =
  /^(?:opa_(?:value_(?:get|compare|type)|memoize_(?:get|insert)|runtime_error|cmp_\w+|agg_count|strings_(?:startswith|endswith))|builtin_member)$/;
const CALL_INDIRECT = 0x11;
const MAX_INSTRUCTIONS = 100_000;

/** Whether `data.<rule>` has no loop, and calls only those functions and other such rules. */
export function isPlainRule(functions: readonly WasmFunction[], rule: string): boolean {
  let left = MAX_INSTRUCTIONS;
  const isPlain = (called: WasmFunction | undefined): boolean => {
    if (!called?.name.startsWith('g0.')) return PLAIN_CALL.test(called?.name ?? '');
    const code = called.instructions();
    // Each call counts anew, since functions that call each other twice can take exponential time.
    left -= code?.length ?? Number.POSITIVE_INFINITY;
    const isStep = ({ op, operand }: Instruction): boolean =>
      op === OP.call ? isPlain(functions[operand]) : op !== OP.loop && op !== CALL_INDIRECT;
    return left >= 0 && (code ?? []).every(isStep);
  };
  return isPlain(functions.find(({ name }) => name === `g0.data.${rule}`));
}
