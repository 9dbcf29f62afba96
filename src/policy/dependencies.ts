// Which parts of `input` or `data` a compiled policy can read: what `opa deps` tells of Rego. It is worked out from the
// Wasm because that is what runs, and because `opa build -t wasm` strips the entrypoints' rules from a bundle's Rego.
//
// The document is followed through each function's locals. Four uses are understood: testing that a value is defined,
// taking a member by constant keys, copying to another local, and handing the document on to another rule. Any other use
// counts as reading all of the value. A value that a rule gives or a function takes is still followed, for the names.

import { type Instruction, OP, type WasmFunction } from './bytecode.js';

type Path = readonly unknown[];

/** A local, and the position in its function from which it holds a value. */
interface Binding {
  readonly at: number;
  readonly local: number;
}

/** No question that we ask goes deeper, and `with input as input.a` would otherwise never end. */
const MAX_DEPTH = 4;
/** OPA's names for the functions that it makes of rules. Each takes `input` and then `data` as its first parameters. */
const RULE = /^g\d+\./;
const GETTERS = new Set(['opa_value_get', 'builtin_object_get']);
const PARAMETER = { input: 0, data: 1 } as const;
const POINTER_BYTES = 4;

export class Dependencies {
  /** The paths that the policy spells out, and with them their parents. */
  private readonly named: Path[] = [];
  /** How many of those it spells out from the document on, within one rule. */
  private readonly direct: number;
  /** The paths under which it may read anything. */
  private readonly whole: Path[] = [];
  private readonly parameter: number;
  /** By function, the code of `eval` and of the rules. */
  private readonly codes = new Map<number, readonly Instruction[]>();
  /** The positions that were visited with each local and path. */
  private readonly seen = new Map<string, Set<number>>();
  private readonly crossings: [index: number, at: number, path: Path][] = [];

  constructor(
    document: keyof typeof PARAMETER,
    private readonly functions: readonly WasmFunction[],
    private readonly constantAt: (address: number) => unknown,
  ) {
    this.parameter = PARAMETER[document];
    if (!functions.some(({ name }) => name === 'eval')) this.whole.push([]);
    for (const [index, { name, instructions }] of functions.entries())
      if (name === 'eval' || RULE.test(name)) this.codes.set(index, instructions() ?? []);
    for (const [index, code] of this.codes) {
      const isEval = functions[index]?.name === 'eval';
      const start = isEval ? loadedFromContext(code, this.parameter) : { at: 0, local: this.parameter };
      if (code.length === 0 || !start) this.whole.push([]);
      else this.follow(index, start, []);
    }
    this.direct = this.named.length;
    for (let next = this.crossings.pop(); next; next = this.crossings.pop()) this.followAcross(...next);
    this.codes.clear();
    this.seen.clear();
  }

  /** Whether the value at this path, or its absence, can make a difference. */
  canRead(...path: Path): boolean {
    return this.names(...path) || this.whole.some((parent) => startsWith(path, parent));
  }

  /** Whether the policy spells this path out. */
  names(...path: Path): boolean {
    return this.named.some((named, index) => index < this.direct && startsWith(named, path));
  }

  /** The members of the object at this path that it can read. */
  membersOf(...path: Path): string[] | 'all' {
    return this.whole.some((parent) => startsWith(path, parent)) ? 'all' : this.namesUnder(...path);
  }

  /** The members of the object at this path that it spells out. */
  namesUnder(...path: Path): string[] {
    const keys = this.named.filter((named) => startsWith(named, path)).map((named) => named[path.length]);
    return [...new Set(keys.filter((key) => typeof key === 'string'))].sort();
  }

  /** Notes every use of a local that holds the value at `path`, in the function with this index. */
  private follow(index: number, start: Binding, path: Path): void {
    const code = this.codes.get(index) ?? [];
    const id = JSON.stringify([index, start.local, path]);
    const visited = this.seen.get(id) ?? new Set();
    this.seen.set(id, visited);
    for (const at of usesOf(code, start, visited)) {
      const next = code[at + 1];
      if (next?.op === OP.isZero) continue;
      const member = path.length < MAX_DEPTH ? this.memberTaken(code, at) : undefined;
      if (member) {
        this.named.push([...path, ...member.keys]);
        this.follow(index, member.binding, [...path, ...member.keys]);
      } else if (next?.op === OP.set) this.follow(index, { at: at + 2, local: next.operand }, path);
      else if (path.length > 0 || !this.isHandedOn(code, at)) {
        this.whole.push(path);
        this.crossings.push([index, at, path]);
      }
    }
  }

  /** Into the function that takes the value at `at`, or to each use of the rule that gives it. */
  private followAcross(index: number, at: number, path: Path): void {
    const code = this.codes.get(index) ?? [];
    const end = endOfArguments(code, at);
    const [call, callee] = [code[end], this.called(code[end])];
    const local = (callee?.parameters ?? 0) - (end - at);
    if (call && callee && this.codes.has(call.operand) && local >= 0) this.follow(call.operand, { at: 0, local }, path);
    // A rule keeps the value that it gives. What a function gives depends on its caller, and is not followed.
    if (callee?.name !== 'opa_memoize_insert') return;
    for (const [caller, other] of this.codes) {
      for (const [position, { op, operand }] of other.entries()) {
        const store = op === OP.call && operand === index ? other[position + 1] : undefined;
        if (store?.op === OP.tee) this.follow(caller, { at: position + 2, local: store.operand }, path);
      }
    }
  }

  /** `value.key`, or `object.get(value, keys, default)`. The result goes to a local, and is tested for being defined. */
  private memberTaken(code: readonly Instruction[], at: number): { keys: Path; binding: Binding } | undefined {
    const end = endOfArguments(code, at);
    const [key, call, store, test] = [code[at + 1], code[end], code[end + 1], code[end + 2]];
    const callee = this.called(call);
    if (!callee || !GETTERS.has(callee.name) || callee.parameters !== end - at) return undefined;
    if (!key || store?.op !== OP.tee || test?.op !== OP.isZero) return undefined;
    const keys = key.op === OP.constant ? [this.constantAt(key.operand)] : this.literalArray(code, at, key.operand);
    return keys && { keys, binding: { at: end + 2, local: store.operand } };
  }

  /** The items of the array in a local, if it was made of constants just before `at`, where no branch can come between. */
  private literalArray(code: readonly Instruction[], at: number, local: number): Path | undefined {
    const items: unknown[] = [];
    for (let position = at - 1; position > 0; position--) {
      const [before, { op, operand } = { op: OP.end, operand: 0 }, item, call] = code.slice(position - 1, position + 3);
      if (op === OP.end || op === OP.loop) break;
      if (operand !== local || (op !== OP.get && op !== OP.set && op !== OP.tee)) continue;
      if (op === OP.set && this.called(before)?.name === 'opa_array_with_cap')
        return items.length > 0 ? items : undefined;
      if (op !== OP.get || item?.op !== OP.constant || this.called(call)?.name !== 'opa_array_append') break;
      items.unshift(this.constantAt(item.operand));
    }
    return undefined;
  }

  /** Whether the value goes to a rule as that same document. That rule's own uses are followed in their turn. */
  private isHandedOn(code: readonly Instruction[], at: number): boolean {
    const end = endOfArguments(code, at);
    const callee = this.called(code[end]);
    return callee !== undefined && RULE.test(callee.name) && callee.parameters - (end - at) === this.parameter;
  }

  private called(instruction: Instruction | undefined): WasmFunction | undefined {
    return instruction?.op === OP.call ? this.functions[instruction.operand] : undefined;
  }
}

/** Where the local is read, on any way through the function, before it is given another value. */
function usesOf(code: readonly Instruction[], { at, local }: Binding, visited: Set<number>): number[] {
  const uses: number[] = [];
  const waiting = [at];
  for (const position of waiting) {
    if (visited.has(position)) continue;
    visited.add(position);
    const { op, operand, next = [] } = code[position] ?? {};
    if (op === OP.get && operand === local) uses.push(position);
    if ((op !== OP.set && op !== OP.tee) || operand !== local) waiting.push(...next);
  }
  return uses;
}

/** The position after the locals and constants that are pushed from `at` on. */
function endOfArguments(code: readonly Instruction[], at: number): number {
  let end = at;
  while (code[end]?.op === OP.get || code[end]?.op === OP.constant) end++;
  return end;
}

/** `eval` gets one structure that begins with `input` and `data`, and loads each into a local once. */
function loadedFromContext(code: readonly Instruction[], field: number): Binding | undefined {
  const isLoad = ({ op, operand }: Instruction): boolean => op === OP.load && operand === field * POINTER_BYTES;
  const at = code.findIndex(isLoad);
  const store = code[at + 1];
  return code.filter(isLoad).length === 1 && store?.op === OP.set ? { at: at + 2, local: store.operand } : undefined;
}

function startsWith(path: Path, prefix: Path): boolean {
  return prefix.length <= path.length && prefix.every((key, index) => key === path[index]);
}
