import { MAX_DEPTH, MAX_ELEMENTS, TooComplex, Unreadable } from './document.js';

// JSON.parse cannot serve here: it hides duplicate keys, rounds decimals, and does not say where a value stood.
// The scanner writes one row of numbers per value, in document order, and builds no objects or strings.

/** Hash of the value's key. An array's items have the array's key. */
export const NAME = 0;
/** Where that key's opening quote stands. */
export const KEY = 1;
export const START = 2;
export const END = 3;
/** The first row after this value and everything in it. */
export const NEXT = 4;
/** For an object with a `resourceType`, the row of that member; otherwise 0. */
export const TYPE = 5;
/** The row of the object or array that holds the value. */
export const PARENT = 6;
export const ROW = 7;

const MAX_MEMBERS = 256;
const MAX_KEY_CHARS = 128;
/** Keys with one hash must be compared as text. Only keys made for it collide this often. */
const MAX_COLLISIONS = 8;
const QUOTE = 0x22;
const BACKSLASH = 0x5c;
const COMMA = 0x2c;
const COLON = 0x3a;
const OPEN_OBJECT = 0x7b;
const CLOSE_OBJECT = 0x7d;
const OPEN_ARRAY = 0x5b;
const CLOSE_ARRAY = 0x5d;
const LITERAL = /-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?|true|false|null/y;
const ESCAPE = /\\(?:["\\/bfnrt]|u[0-9a-fA-F]{4})/y;

export function hashOf(name: string): number {
  let hash = 0;
  for (let at = 0; at < name.length; at++) hash = (Math.imul(hash, 31) + name.charCodeAt(at)) | 0;
  return hash;
}

const RESOURCE_TYPE = hashOf('resourceType');

/**
 * Accepts RFC 8259, less duplicate keys, escapes in keys and arrays directly in arrays, which FHIR never has.
 * `text` is the same bytes, one character each.
 */
export function scanJson(bytes: Uint8Array, text: string): Int32Array {
  return new Scanner(bytes, text).scan();
}

class Scanner {
  private rows: Int32Array;
  private free = 0;
  private at = 0;

  constructor(
    private readonly bytes: Uint8Array,
    private readonly text: string,
  ) {
    this.rows = new Int32Array(ROW * (16 + Math.min(bytes.length >> 4, MAX_ELEMENTS)));
  }

  scan(): Int32Array {
    this.value(0, 0, -1, 0);
    this.skipSpace();
    if (this.at < this.text.length) this.refuse('text follows the end');
    return this.rows;
  }

  private value(parent: number, name: number, key: number, depth: number): void {
    const first = this.skipSpace();
    const row = this.addRow(parent, name, key, depth);
    if (first === QUOTE) this.string();
    else if (first === OPEN_OBJECT) this.object(row, depth);
    else if (first === OPEN_ARRAY) this.array(row, name, key, depth);
    else this.match(LITERAL, 'a value is expected');
    this.rows[row + END] = this.at;
    this.rows[row + NEXT] = this.free;
  }

  private object(row: number, depth: number): void {
    if (this.opensEmpty(CLOSE_OBJECT)) return;
    let members = 0;
    let collisions = 0;
    do {
      if (++members > MAX_MEMBERS) throw new TooComplex(`an object has more than ${MAX_MEMBERS} members`);
      if (this.skipSpace() !== QUOTE) this.refuse('a key in double quotes is expected');
      const key = this.at;
      const name = this.key();
      for (let earlier = row + ROW; earlier < this.free; earlier = this.rows[earlier + NEXT] as number) {
        if (this.rows[earlier + NAME] !== name) continue;
        if (++collisions > MAX_COLLISIONS) this.refuse('the keys are not of FHIR');
        if (this.text.startsWith(this.text.slice(key, this.at), this.rows[earlier + KEY])) this.refuse('duplicate key');
      }
      if (name === RESOURCE_TYPE && this.text.startsWith('"resourceType"', key)) this.rows[row + TYPE] = this.free;
      if (this.skipSpace() !== COLON) this.refuse('a colon is expected');
      this.at++;
      this.value(row, name, key, depth + 1);
    } while (this.continues(CLOSE_OBJECT));
  }

  private array(row: number, name: number, key: number, depth: number): void {
    if (this.opensEmpty(CLOSE_ARRAY)) return;
    do {
      if (this.skipSpace() === OPEN_ARRAY) this.refuse('an array stands directly in an array');
      this.value(row, name, key, depth);
    } while (this.continues(CLOSE_ARRAY));
  }

  /** Returns its hash, as `hashOf` would. */
  private key(): number {
    const { bytes } = this;
    let hash = 0;
    let at = this.at + 1;
    for (let char = bytes[at] ?? 0; char !== QUOTE; char = bytes[++at] ?? 0) {
      if (char < 0x20 || char === BACKSLASH) this.refuse('a key is cut off, or holds an escape');
      hash = (Math.imul(hash, 31) + char) | 0;
    }
    if (at - this.at > MAX_KEY_CHARS + 1) throw new TooComplex(`a key is longer than ${MAX_KEY_CHARS} characters`);
    this.at = at + 1;
    return hash;
  }

  private string(): void {
    const { bytes } = this;
    let at = this.at + 1;
    for (let char = bytes[at] ?? 0; char !== QUOTE; char = bytes[at] ?? 0) {
      if (char >= 0x20 && char !== BACKSLASH) {
        at++;
      } else {
        this.at = at;
        this.match(ESCAPE, 'a string is cut off, or holds a control character or a bad escape');
        at = this.at;
      }
    }
    this.at = at + 1;
  }

  private opensEmpty(close: number): boolean {
    this.at++;
    if (this.skipSpace() !== close) return false;
    this.at++;
    return true;
  }

  private continues(close: number): boolean {
    const char = this.skipSpace();
    if (char !== COMMA && char !== close) this.refuse('a comma or a closing bracket is expected');
    this.at++;
    return char === COMMA;
  }

  private skipSpace(): number {
    for (const { bytes } = this; this.at < bytes.length; this.at++) {
      const char = bytes[this.at] as number;
      if (char !== 0x20 && char !== 0x0a && char !== 0x0d && char !== 0x09) return char;
    }
    return -1;
  }

  private match(pattern: RegExp, otherwise: string): void {
    pattern.lastIndex = this.at;
    if (!pattern.test(this.text)) this.refuse(otherwise);
    this.at = pattern.lastIndex;
  }

  private addRow(parent: number, name: number, key: number, depth: number): number {
    const row = this.free;
    if (depth > MAX_DEPTH) throw new TooComplex(`nesting is deeper than ${MAX_DEPTH}`);
    if (row >= MAX_ELEMENTS * ROW) throw new TooComplex(`there are more than ${MAX_ELEMENTS} elements`);
    if (row === this.rows.length) {
      // Room for the most that the rest can hold. Pages that stay untouched take no memory, and copies would.
      const grown = new Int32Array(
        Math.min(row + ROW * (2 + ((this.bytes.length - this.at) >> 1)), ROW * MAX_ELEMENTS),
      );
      grown.set(this.rows);
      this.rows = grown;
    }
    this.rows[row + PARENT] = parent;
    this.rows[row + NAME] = name;
    this.rows[row + KEY] = key;
    this.rows[row + START] = this.at;
    this.free += ROW;
    return row;
  }

  private refuse(problem: string): never {
    throw new Unreadable(`JSON: ${problem} at byte ${this.at}`);
  }
}
