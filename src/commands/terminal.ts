// A record holds a caller's text. It must not move the cursor, start a line or reverse the writing direction.

const STEERING = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu;

export function printLines(lines: readonly string[]): void {
  console.log(lines.map((line) => line.replace(STEERING, '\uFFFD')).join('\n'));
}

/** JSON.stringify escapes the ASCII controls only. */
export function printableJson(value: unknown): string {
  return JSON.stringify(value, undefined, 2).replace(STEERING, (character) =>
    character === '\n' ? character : `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
