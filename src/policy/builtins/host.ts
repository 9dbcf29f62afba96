// The one place where opa-wasm's `loadPolicySync` is not enough. Its table of built-ins cannot be overridden and has a
// `sprintf` that differs from OPA's, and it passes numbers as doubles, which cannot hold a time in nanoseconds. So a
// module that calls built-ins of its host is instantiated with our imports, for the SDK's `LoadedPolicy` to evaluate.

import { callBuiltin } from './index.js';

/** The part of OPA's Wasm ABI that is used here. Values and strings are addresses in memory. */
interface Abi {
  builtins(): number;
  opa_malloc(bytes: number): number;
  opa_value_dump(value: number): number;
  opa_value_parse(text: number, bytes: number): number;
}

/** A running module, seen from its host. */
export class Guest {
  private readonly abi: Abi;

  constructor(
    instance: WebAssembly.Instance,
    private readonly memory: WebAssembly.Memory,
  ) {
    this.abi = instance.exports as unknown as Abi;
  }

  /** The built-ins that the module expects from its host, by the number that it calls them with. */
  builtins(): Map<number, string> {
    const ids: Record<string, number> = JSON.parse(this.read(this.abi.builtins()).toString());
    return new Map(Object.entries(ids).map(([name, id]) => [id, name]));
  }

  /** A value as Rego text. */
  read(value: number): Buffer {
    return this.text(this.abi.opa_value_dump(value));
  }

  text(address: number): Buffer {
    const rest = Buffer.from(this.memory.buffer, address);
    return Buffer.from(rest.subarray(0, rest.indexOf(0)));
  }

  write(rego: string): number {
    const bytes = Buffer.byteLength(rego);
    const address = this.abi.opa_malloc(bytes);
    Buffer.from(this.memory.buffer).write(rego, address);
    return this.abi.opa_value_parse(address, bytes) || abort('a built-in gave a value that cannot be read');
  }
}

/** `now` gives what `time.now_ns` tells, in milliseconds. */
export function instantiateWithBuiltins(
  module: WebAssembly.Module,
  memory: WebAssembly.Memory,
  now: () => number,
): WebAssembly.Instance {
  const call = (id: number, _context: number, ...values: number[]): number => {
    const args = values.map((value) => guest.read(value));
    const result = callBuiltin(names.get(id) ?? '', args, now());
    return result === undefined ? 0 : guest.write(result);
  };
  const env = {
    memory,
    opa_abort: (message: number): never => abort(guest.text(message).toString()),
    // What a policy prints may be a patient's.
    opa_println: (): void => {},
    ...Object.fromEntries([0, 1, 2, 3, 4].map((arity) => [`opa_builtin${arity}`, call])),
  };
  const instance = new WebAssembly.Instance(module, { env });
  const guest = new Guest(instance, memory);
  const names = guest.builtins();
  return instance;
}

function abort(message: string): never {
  throw new Error(message);
}
