// Decodes the functions of a Wasm module, as far as OPA's compiler writes them. The module is known to be valid.
// See https://webassembly.github.io/spec/core/binary/

export const OP = {
  unreachable: 0x00,
  block: 0x02,
  loop: 0x03,
  if: 0x04,
  end: 0x0b,
  branch: 0x0c,
  branchIf: 0x0d,
  return: 0x0f,
  call: 0x10,
  get: 0x20,
  set: 0x21,
  tee: 0x22,
  load: 0x28,
  constant: 0x41,
  isZero: 0x45,
} as const;

export interface Instruction {
  readonly op: number;
  /** A local, a function, a constant or a load's offset. */
  readonly operand: number;
  /** The positions of the instructions that can run after it. */
  readonly next: number[];
}

export interface WasmFunction {
  readonly name: string;
  readonly parameters: number;
  /** Undefined for an imported function, and for one with an instruction that OPA's compiler does not write. */
  instructions(): Instruction[] | undefined;
}

const SECTION = { types: 1, functions: 3, code: 10 } as const;
const FUNCTION_NAMES = 1;
const MAGIC_AND_VERSION_BYTES = 8;

/** The opcodes that are followed by none, one and two numbers. */
const OPCODES: readonly (readonly number[])[] = [
  [0x00, 0x01, 0x0b, 0x0f, 0x1a, 0x45, 0x46, 0x47, 0x48, 0x4a, 0x4c, 0x4e, 0x6a, 0x6b, 0x6c],
  [0x02, 0x03, 0x04, 0x0c, 0x0d, 0x10, 0x20, 0x21, 0x22, 0x41, 0x42],
  [0x11, 0x28, 0x36],
];

/** Every function, at the index by which it is called. */
export function functionsOf(module: WebAssembly.Module, wasm: Buffer): WasmFunction[] {
  const sections = new Reader(wasm.subarray(MAGIC_AND_VERSION_BYTES)).sections();
  const types = sections.get(SECTION.types)?.list(parameterCount) ?? [];
  const parameters = sections.get(SECTION.functions)?.list((entry) => types[entry.number()]) ?? [];
  const bodies = sections.get(SECTION.code)?.list((entry) => entry.bytes()) ?? [];
  const imported = WebAssembly.Module.imports(module).filter(({ kind }) => kind === 'function').length;
  const names = namesOf(module);
  return Array.from({ length: imported + bodies.length }, (_, index) => {
    const body = bodies[index - imported];
    return {
      name: names.get(index) ?? '',
      parameters: parameters[index - imported] ?? 0,
      instructions: () => body && instructionsOf(new Reader(body)),
    };
  });
}

function namesOf(module: WebAssembly.Module): Map<number, string> {
  const [section = new ArrayBuffer(0)] = WebAssembly.Module.customSections(module, 'name');
  const names = new Reader(Buffer.from(section)).sections().get(FUNCTION_NAMES);
  return new Map(names?.list((entry) => [entry.number(), entry.bytes().toString()]));
}

/** A function type is a tag, and then a byte for each parameter and for each result. */
function parameterCount(type: Reader): number {
  const [, parameters] = [type.byte(), type.bytes(), type.bytes()];
  return parameters.length;
}

function instructionsOf(body: Reader): Instruction[] | undefined {
  body.list((locals) => [locals.number(), locals.byte()]);
  const instructions: Instruction[] = [];
  while (!body.isDone()) {
    const op = body.byte();
    const length = OPCODES.findIndex((opcodes) => opcodes.includes(op));
    if (length < 0) return undefined;
    if (length === 2) body.number();
    const operand = length > 0 ? body.number() : 0;
    const goesOn = op !== OP.branch && op !== OP.return && op !== OP.unreachable && !body.isDone();
    instructions.push({ op, operand, next: goesOn ? [instructions.length + 1] : [] });
  }
  linkBranches(instructions);
  return instructions;
}

/** A branch names an enclosing construct by its depth. It goes to the start of a loop, and to the end of any other. */
function linkBranches(code: readonly Instruction[]): void {
  const open: { loopAt?: number; branches: Instruction[] }[] = [{ branches: [] }];
  for (const [at, instruction] of code.entries()) {
    const { op, operand } = instruction;
    if (op === OP.block) open.push({ branches: [] });
    if (op === OP.loop) open.push({ loopAt: at, branches: [] });
    if (op === OP.if) open.push({ branches: [instruction] });
    if (op === OP.branch || op === OP.branchIf) open.at(-1 - operand)?.branches.push(instruction);
    const closed = op === OP.end ? open.pop() : undefined;
    for (const branch of closed?.branches ?? []) branch.next.push(closed?.loopAt ?? at);
  }
}

class Reader {
  private offset = 0;

  constructor(private readonly source: Buffer) {}

  isDone(): boolean {
    return this.offset >= this.source.length;
  }

  byte(): number {
    return this.source.readUInt8(this.offset++);
  }

  /** LEB128. The sign is ignored, since only indexes and addresses are used. */
  number(): number {
    let value = 0;
    for (let weight = 1; ; weight *= 0x80) {
      const byte = this.byte();
      value += (byte & 0x7f) * weight;
      if (byte < 0x80) return value;
    }
  }

  bytes(): Buffer {
    const length = this.number();
    this.offset += length;
    return this.source.subarray(this.offset - length, this.offset);
  }

  list<T>(item: (reader: Reader) => T): T[] {
    return Array.from({ length: this.number() }, () => item(this));
  }

  sections(): Map<number, Reader> {
    const sections = new Map<number, Reader>();
    while (!this.isDone()) sections.set(this.byte(), new Reader(this.bytes()));
    return sections;
  }
}
