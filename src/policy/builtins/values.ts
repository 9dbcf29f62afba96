// Rego values as they cross between Wasm and a built-in. JSON would not do: it has no sets, and no 64-bit integers.

/** A number that is not written as an integer. */
export class Decimal {
  constructor(readonly text: string) {}
}

export type Value = null | boolean | string | bigint | Decimal | Value[] | Set<Value> | Map<Value, Value>;

export type Builtin = (...args: Value[]) => Value;

/** Thrown where OPA's built-in gives an error, which makes the call undefined. */
export const UNDEFINED = Symbol('undefined');

export function noValue(): never {
  throw UNDEFINED;
}

/** Where we cannot be sure to answer as OPA does, the evaluation fails. Never quote a value: it may be a patient's. */
export function unsupported(what: string): never {
  throw new Error(`${what} is not supported`);
}

export function asString(value: Value | undefined): string {
  return typeof value === 'string' ? value : noValue();
}

export function asInteger(value: Value | undefined): bigint {
  if (value instanceof Decimal) unsupported('a number that is not written as an integer');
  return typeof value === 'bigint' ? value : noValue();
}

const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

/** A Go string may hold any bytes; ours may not. */
export function decodeUtf8(bytes: Uint8Array): string {
  try {
    return utf8.decode(bytes);
  } catch {
    return unsupported('a string that is not UTF-8');
  }
}

/** Reads what `opa_value_dump` writes: JSON, with `{1,2}` and `set()` for sets, and any value as a key. */
export function parseValue(text: string): Value {
  const tokens = text.match(/"[^"\\]*(?:\\.[^"\\]*)*"|[[\]{}:]|[^[\]{}:," ]+/g) ?? [];
  let at = 0;
  const next = (): Value => {
    const token = tokens[at++] ?? unsupported('a value that ends early');
    if (token === '[' || token === '{') {
      const items: Value[] = [];
      const pairs = new Map<Value, Value>();
      while (tokens[at] !== ']' && tokens[at] !== '}') {
        const item = next();
        if (tokens[at] === ':' && ++at) pairs.set(item, next());
        else items.push(item);
      }
      at++;
      return token === '[' ? items : items.length > 0 ? new Set(items) : pairs;
    }
    if (token === 'set()') return new Set();
    if (/^(?:"|true|false|null)/.test(token)) return JSON.parse(token);
    return /^(?:0|-?[1-9]\d*)$/.test(token) ? BigInt(token) : new Decimal(token);
  };
  return next();
}

/** The text that `opa_value_parse` reads. Equal values give equal texts, and those are the texts that OPA prints. */
export function printValue(value: Value, quote: (text: string) => string = JSON.stringify): string {
  const print = (item: Value): string => printValue(item, quote);
  const sorted = (items: Iterable<Value>): Value[] => [...items].sort(compare);
  if (typeof value === 'string') return quote(value);
  if (value instanceof Decimal) return unsupported('a number that is not written as an integer');
  if (Array.isArray(value)) return `[${value.map(print).join(', ')}]`;
  if (value instanceof Set) return value.size > 0 ? `{${sorted(value).map(print).join(', ')}}` : 'set()';
  if (!(value instanceof Map)) return String(value);
  const pairs = sorted(value.keys()).map((key) => `${print(key)}: ${print(value.get(key) ?? null)}`);
  return `{${pairs.join(', ')}}`;
}

export function compare(a: Value, b: Value): number {
  if (typeof a === 'string' && typeof b === 'string') return Buffer.compare(Buffer.from(a), Buffer.from(b));
  if (typeof a === 'bigint' && typeof b === 'bigint') return Number(a - b);
  return unsupported('putting other values than all strings or all integers in order');
}
