import type { Listing } from './folder.js';
import { formatHead, type Head } from './line.js';
import { type Observer, recordsOf, type Sealed } from './read.js';

export interface Verdict {
  /** The first fault of each chain, and each anchored head that does not hold. Empty for a log that is whole. */
  readonly damage: readonly string[];
  readonly notes: readonly string[];
  /** Of the chains that are whole. */
  readonly heads: readonly Head[];
  readonly records: number;
}

interface Options {
  readonly anchors?: readonly Head[];
  readonly progress?: Observer['progress'];
  readonly visit?: (record: Sealed) => void;
}

export function verifyLog(listing: Listing, { anchors = [], progress, visit }: Options = {}): Verdict {
  const damage = listing.strays.map((path) => `${path}: this is not the name of a log file`);
  const notes: string[] = [];
  const heads: Head[] = [];
  const unmet = new Set(anchors);
  let records = 0;
  for (const chain of listing.chains) {
    let fault: string | undefined;
    let head: Head | undefined;
    const observer: Observer = {
      damage: (text) => {
        fault ??= text;
      },
      note: (text) => notes.push(text),
      progress,
    };
    const expected = new Map<number, Head[]>();
    for (const anchor of anchors.filter((anchor) => anchor.chain === chain.name)) {
      expected.set(anchor.seq, [...(expected.get(anchor.seq) ?? []), anchor]);
    }
    for (const record of recordsOf(chain, observer)) {
      head = record.seal;
      records++;
      visit?.(record);
      for (const anchor of expected.get(head.seq) ?? []) {
        unmet.delete(anchor);
        if (anchor.hash === head.hash) continue;
        fault ??= `${record.path}:${record.line}: record ${head.seq} is not the anchored one: the chain was rewritten`;
      }
    }
    if (fault) damage.push(fault);
    else if (head) heads.push(head);
  }
  for (const anchor of unmet) damage.push(`${formatHead(anchor)}: this anchored record is no longer in the log`);
  return { damage, notes, heads, records };
}
