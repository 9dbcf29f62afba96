export interface Splice {
  readonly start: number;
  readonly end: number;
  readonly text: string;
}

/** The text with each range replaced. A range that starts inside an earlier one is dropped with it. */
export function spliced(text: string, splices: readonly Splice[], encoding: BufferEncoding): Buffer {
  const pieces: string[] = [];
  let done = 0;
  for (const splice of splices.toSorted((a, b) => a.start - b.start || b.end - a.end)) {
    if (splice.start < done) continue;
    pieces.push(text.slice(done, splice.start), splice.text);
    done = splice.end;
  }
  pieces.push(text.slice(done));
  return Buffer.from(pieces.join(''), encoding);
}
