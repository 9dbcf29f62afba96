// What a denied label or purpose covers. A permit covers only the code that it names.

import { type Element, soleValueAt } from '../document/document.js';
import type { Match } from '../match.js';
import { LABELS, PURPOSES } from './hierarchies.js';

/** From the least to the most restricted. */
const CONFIDENTIALITY = ['U', 'L', 'M', 'N', 'R', 'V'];
const PURPOSE_SYSTEM = /^$|\bv3[-/](?:ActReason|PurposeOfUse)$|^urn:oid:2\.16\.840\.1\.113883\.5\.8$/;

const [labelsBelow, purposesBelow] = [codesBelow(LABELS), codesBelow(PURPOSES)];

export function coversLabel(denied: string, label: string): boolean {
  const level = CONFIDENTIALITY.indexOf(denied);
  if (level >= 0) return CONFIDENTIALITY.indexOf(label) >= level;
  return denied === label || (labelsBelow.get(denied)?.has(label) ?? false);
}

/** The code of HL7's that is meant by this text, in whatever case, or by a name of the two strictest levels. */
export function labelNamed(text: string): string | undefined {
  const plain = text.toUpperCase().replace(/[^A-Z]/g, '');
  const codes = [...CONFIDENTIALITY, ...[...labelsBelow].flatMap(([code, below]) => [code, ...below])];
  if (codes.includes(text)) return text;
  return (
    { RESTRICTED: 'R', VERYRESTRICTED: 'V', VERTROUWELIJK: 'R', ZEERVERTROUWELIJK: 'V' }[plain] ??
    codes.find((code) => code === text.toUpperCase())
  );
}

/** A purpose that is not one of HL7's may be another name for any of them. */
export function coversPurpose(denied: Element, purposes: readonly string[]): Match {
  const code = soleValueAt(denied, 'code') ?? '';
  if (purposes.some((purpose) => purpose === code || purposesBelow.get(code)?.has(purpose))) return true;
  const isKnown =
    purposesBelow.get('PurposeOfUse')?.has(code) && PURPOSE_SYSTEM.test(soleValueAt(denied, 'system') ?? '');
  return isKnown ? false : undefined;
}

function codesBelow(hierarchy: Readonly<Record<string, string>>): ReadonlyMap<string, ReadonlySet<string>> {
  return new Map(Object.entries(hierarchy).map(([code, below]) => [code, new Set(below.split(' '))]));
}
