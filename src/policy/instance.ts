// Runs a compiled policy with opa-wasm.

import * as opaWasm from '@open-policy-agent/opa-wasm';
import { Guest, instantiateWithBuiltins } from './builtins/host.js';

/** The SDK's types name exports that only its default export has. */
const opa = (opaWasm as unknown as { default: typeof opaWasm }).default;

export interface Compiled {
  readonly wasm: Buffer;
  /** The bundle's data.json. */
  readonly data?: Buffer | undefined;
}

export interface Instance {
  /** The entrypoint's value, or undefined. `now` is what `time.now_ns` tells, in milliseconds. */
  evaluate(input: ArrayBuffer, entrypoint: number, now: number): unknown;
  /** How many bytes its memory has grown by since it was made. */
  growth(): number;
}

const PAGE = 64 * 1024;
/** Addresses reach JavaScript as signed 32-bit numbers. */
const MAX_PAGES = 2 ** 31 / PAGE;
/** `[0,0,0]` takes some thirty times its text once parsed. */
const ROOM_PER_DATA_BYTE = 40;

/** What a module says of itself, and the source of its instances. */
export class PolicyModule {
  readonly entrypoints: ReadonlyMap<string, number>;
  /** The built-ins that the module expects from its host. */
  readonly builtins: readonly string[];
  private readonly abiMinorVersion: number;
  private readonly guest: Guest;

  constructor(
    private readonly module: WebAssembly.Module,
    private readonly compiled: Compiled,
  ) {
    const sdk = opa.loadPolicySync(module, this.memoryFor(Number.POSITIVE_INFINITY));
    this.guest = new Guest(sdk.wasmInstance as WebAssembly.Instance, sdk.mem);
    this.entrypoints = new Map(Object.entries(sdk.entrypoints));
    this.builtins = [...this.guest.builtins().values()];
    this.abiMinorVersion = sdk.minorVersion;
  }

  /** The string or boolean that the module's code refers to by this address. */
  constantAt(address: number): unknown {
    return JSON.parse(this.guest.read(address).toString());
  }

  instantiate(workingBytes: number): Instance {
    let clock = 0;
    const sdk = this.load(this.memoryFor(workingBytes), () => clock);
    if (this.compiled.data) sdk.setData(new Uint8Array(this.compiled.data).buffer);
    const bytesAtRest = sdk.mem.buffer.byteLength;
    return {
      evaluate(input, entrypoint, now) {
        clock = now;
        try {
          return sdk.evaluate(input, entrypoint)[0]?.result;
        } catch (error) {
          // JSON.parse quotes the text that it cannot read.
          throw error instanceof SyntaxError ? new Error('the result is not JSON') : error;
        }
      },
      growth: () => sdk.mem.buffer.byteLength - bytesAtRest,
    };
  }

  private load(size: WebAssembly.MemoryDescriptor, now: () => number): opaWasm.LoadedPolicy {
    if (this.builtins.length === 0) return opa.loadPolicySync(this.module, size);
    const memory = new WebAssembly.Memory(size);
    const instance = instantiateWithBuiltins(this.module, memory, now);
    return new opa.LoadedPolicy({ instance, module: this.module }, memory, this.abiMinorVersion);
  }

  private memoryFor(workingBytes: number): WebAssembly.MemoryDescriptor {
    const { wasm, data } = this.compiled;
    // The module's constants lie in memory, and are no larger than the module.
    const initial = Math.ceil(wasm.length / PAGE) + 2;
    const room = Math.ceil((workingBytes + ROOM_PER_DATA_BYTE * (data?.length ?? 0)) / PAGE);
    return { initial, maximum: Math.min(initial + room, MAX_PAGES) };
  }
}
