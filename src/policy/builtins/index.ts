// The built-ins that OPA leaves to the host, as far as we can match it. Each gives OPA's answer or throws.

import { messageOf } from '../../refusal.js';
import { subset } from './subset.js';
import { TEXT_BUILTINS } from './text.js';
import { TIME_BUILTINS } from './time.js';
import { type Builtin, decodeUtf8, parseValue, printValue, UNDEFINED } from './values.js';

const PURE = new Map<string, Builtin>(Object.entries({ ...TEXT_BUILTINS, ...TIME_BUILTINS, 'object.subset': subset }));

export function hasBuiltin(name: string): boolean {
  return name === 'time.now_ns' || PURE.has(name);
}

/** Takes and gives values as Rego text. `now`, in milliseconds, stands still during an evaluation. */
export function callBuiltin(name: string, args: readonly Buffer[], now: number): string | undefined {
  if (name === 'time.now_ns') return `${now}000000`;
  try {
    const builtin = PURE.get(name) as Builtin;
    return printValue(builtin(...args.map((arg) => parseValue(decodeUtf8(arg)))));
  } catch (error) {
    if (error === UNDEFINED) return undefined;
    throw new Error(`${name}: ${error instanceof SyntaxError ? 'an argument cannot be read' : messageOf(error)}`);
  }
}
