type Builtin = (args: readonly Buffer[], now: number) => string | undefined;

/** The built-ins that OPA does not compile into Wasm, and that we supply. */
export const BUILTINS: ReadonlyMap<string, Builtin> = new Map([['time.now_ns', (_, now) => `${now}000000`]]);

export function callBuiltin(name: string, args: readonly Buffer[], now: number): string | undefined {
  return BUILTINS.get(name)?.(args, now);
}
