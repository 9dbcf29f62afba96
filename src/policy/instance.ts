// The SDK evaluates. The imports are ours: its own built-ins differ from OPA's, cannot be replaced, and pass
// numbers as doubles, which cannot hold a time in nanoseconds.

import * as opaWasm from '@open-policy-agent/opa-wasm';
import { callBuiltin } from './builtins/index.js';
import type { Compiled } from './wasm.js';

/** The SDK's types name exports that only its default export has. */
const opa = (opaWasm as unknown as { default: typeof opaWasm }).default;

export interface Instance {
  readonly sdk: opaWasm.LoadedPolicy;
  /** The built-ins that the module expects from its host. */
  readonly builtins: readonly string[];
  /** The entrypoint's value, or undefined. `now` is what `time.now_ns` tells, in milliseconds. */
  evaluate(input: ArrayBuffer, entrypoint: number, now: number): unknown;
  /** False after a throw, and once memory has grown by more than `growth` bytes. */
  isReusable(growth: number): boolean;
}

/** The part of OPA's Wasm ABI that is used here. Values and strings are addresses in memory. */
interface Abi {
  readonly opa_wasm_abi_version?: WebAssembly.Global;
  readonly opa_wasm_abi_minor_version?: WebAssembly.Global;
  builtins(): number;
  opa_malloc(bytes: number): number;
  opa_value_dump(value: number): number;
  opa_value_parse(text: number, bytes: number): number;
}

const PAGE = 64 * 1024;
/** Addresses reach JavaScript as signed 32-bit numbers. */
const MAX_PAGES = 2 ** 31 / PAGE;
/** `[0,0,0]` takes some thirty times its text once parsed. */
const ROOM_PER_DATA_BYTE = 40;

export function instantiate(module: WebAssembly.Module, { wasm, data }: Compiled, workingBytes: number): Instance {
  // The module's constants lie in memory, and are no larger than the module.
  const initial = Math.ceil(wasm.length / PAGE) + 2;
  const room = Math.ceil((workingBytes + ROOM_PER_DATA_BYTE * (data?.length ?? 0)) / PAGE);
  const memory = new WebAssembly.Memory({ initial, maximum: Math.min(initial + room, MAX_PAGES) });
  let clock = 0;
  let sound = true;

  const bytesAt = (address: number): Buffer => {
    const rest = Buffer.from(memory.buffer, address);
    return rest.subarray(0, rest.indexOf(0));
  };
  const call = (id: number, _context: number, ...values: number[]): number => {
    const args = values.map((value) => Buffer.from(bytesAt(abi.opa_value_dump(value))));
    const result = callBuiltin(names.get(id) ?? '', args, clock);
    if (result === undefined) return 0;
    const bytes = Buffer.byteLength(result);
    const address = abi.opa_malloc(bytes);
    Buffer.from(memory.buffer).write(result, address);
    return abi.opa_value_parse(address, bytes) || abort('a built-in gave a value that cannot be read');
  };
  const env = {
    memory,
    opa_abort: (message: number): never => abort(bytesAt(message).toString()),
    // What a policy prints may be a patient's.
    opa_println: (): void => {},
    ...Object.fromEntries([0, 1, 2, 3, 4].map((arity) => [`opa_builtin${arity}`, call])),
  };

  const instance = new WebAssembly.Instance(module, { env });
  const abi = instance.exports as unknown as Abi;
  const minor: number = abi.opa_wasm_abi_minor_version?.value ?? 0;
  if (abi.opa_wasm_abi_version?.value !== 1 || minor < 2)
    abort("it is not a module of OPA's Wasm ABI 1.2 or a later 1.x");
  const ids: Record<string, number> = JSON.parse(bytesAt(abi.opa_value_dump(abi.builtins())).toString());
  const names = new Map(Object.entries(ids).map(([name, id]) => [id, name]));

  const sdk = new opa.LoadedPolicy({ instance, module }, memory, minor);
  if (data) sdk.setData(new Uint8Array(data).buffer);
  const bytesAtRest = memory.buffer.byteLength;
  return {
    sdk,
    builtins: [...names.values()],
    evaluate(input, entrypoint, now) {
      clock = now;
      try {
        return sdk.evaluate(input, entrypoint)[0]?.result;
      } catch (error) {
        sound = false;
        // JSON.parse quotes the text that it cannot read.
        throw error instanceof SyntaxError ? new Error('the result is not JSON') : error;
      }
    },
    isReusable: (growth) => sound && memory.buffer.byteLength - bytesAtRest <= growth,
  };
}

function abort(message: string): never {
  throw new Error(message);
}
