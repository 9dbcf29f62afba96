import { noValue, printValue, type Value } from './values.js';

export function subset(whole: Value, part: Value): boolean {
  if (Array.isArray(whole) && part instanceof Set) {
    // OPA counts hits, not distinct members, so [1, 1] holds {1, 2}. And the empty array does not hold set().
    const wanted = new Set(texts(part));
    return whole.length > 0 && texts(whole).filter((item) => wanted.has(item)).length >= wanted.size;
  }
  return holds(whole, part) ?? noValue();
}

/** Undefined unless both are collections of one kind. */
function holds(whole: Value, part: Value): boolean | undefined {
  if (whole instanceof Map && part instanceof Map) {
    const values = new Map([...whole].map(([key, value]) => [printValue(key), value]));
    return [...part].every(([key, value]) => {
      const other = values.get(printValue(key));
      return other !== undefined && (holds(other, value) ?? printValue(other) === printValue(value));
    });
  }
  if (whole instanceof Set && part instanceof Set) {
    const members = new Set(texts(whole));
    return texts(part).every((item) => members.has(item));
  }
  if (!Array.isArray(whole) || !Array.isArray(part)) return undefined;
  // An unbroken run. A printed value holds no raw line break.
  const lines = (items: Value[]): string => `\n${texts(items).join('\n')}\n`;
  return part.length === 0 || lines(whole).includes(lines(part));
}

function texts(items: Iterable<Value>): string[] {
  return [...items].map((item) => printValue(item));
}
