// Go's notations for times and durations. Of its layouts, only the numeric ones.

import { noValue, unsupported } from './values.js';

const NAMED = new Map([
  ['RFC3339', '2006-01-02T15:04:05Z07:00'],
  ['RFC3339Nano', '2006-01-02T15:04:05.999999999Z07:00'],
]);

/** Year, month, day, hour, minute and second of Go's reference time. */
const FIELDS = ['2006', '01', '02', '15', '04', '05'];

/** What Go reads for each piece of a layout. It takes a fraction after the seconds, asked for or not. */
const PATTERNS = new Map([
  ['2006', '(?<year>\\d{4})'],
  ['01', '(?<month>\\d\\d)'],
  ['02', '(?<day>\\d\\d)'],
  ['15', '(?<hour>\\d\\d|\\d(?!\\d))'],
  ['04', '(?<minute>\\d\\d)'],
  ['05', '(?<second>\\d\\d)(?:[.,](?<fraction>\\d+)(?!\\d))?'],
  ['.999999999', ''],
  ['Z07:00', '(?:Z|(?<sign>[+-])(?<hours>[01]\\d|2[0-4]):(?<minutes>[0-5]\\d|60))'],
  [' ', ' +'],
]);

function piecesOf(layout: string): string[] {
  const full = NAMED.get(layout) ?? layout;
  const pieces = full.match(/2006|0[1245]|15|(?<=05)\.9{9}(?!\d)|Z07:00(?!:0)|[-/:T]| (?! |$)/g) ?? [];
  const fields = pieces.filter((piece) => piece.length > 1);
  return pieces.join('') === full && new Set(fields).size === fields.length ? pieces : unsupported('this layout');
}

export function parseTime(layout: string, text: string): bigint {
  const pattern = piecesOf(layout).map((piece) => PATTERNS.get(piece) ?? piece);
  const read = new RegExp(`^${pattern.join('')}$`).exec(text)?.groups ?? noValue();
  const { year = '0000', month = '01', day = '01', hour = '0', minute = '00', second = '00', fraction = '' } = read;
  const iso = `${year}-${month}-${day}T${hour.padStart(2, '0')}:${minute}:${second}.000Z`;
  const wall = new Date(iso);
  // Date rolls 30 February over into March.
  if (wall.toJSON() !== iso) noValue();
  const offset = (read.sign === '-' ? -60_000 : 60_000) * (Number(read.hours ?? 0) * 60 + Number(read.minutes ?? 0));
  return BigInt(wall.getTime() - offset) * 1_000_000n + BigInt(fraction.slice(0, 9).padEnd(9, '0'));
}

/** `offset` is in milliseconds. */
export function formatTime(layout: string, fields: readonly number[], nanos: bigint, offset: number): string {
  const texts = piecesOf(layout).map((piece) => {
    if (piece === '.999999999') return nanos === 0n ? '' : `.${String(nanos).padStart(9, '0').replace(/0+$/, '')}`;
    if (piece !== 'Z07:00') return fields[FIELDS.indexOf(piece)]?.toString().padStart(2, '0') ?? piece;
    return offset === 0 ? 'Z' : (offset < 0 ? '-' : '+') + new Date(Math.abs(offset)).toISOString().slice(11, 16);
  });
  return texts.join('');
}

const HOUR = 3600e9;
const UNITS = new Map(
  Object.entries({ ns: 1, us: 1e3, ms: 1e6, s: 1e9, m: 60e9, h: HOUR, d: 24 * HOUR, w: 168 * HOUR, y: 8760 * HOUR }),
);

export function parseDuration(text: string): bigint {
  const terms = text.replace(/^[+-]/, '');
  if (terms === '0') return 0n;
  if (terms.length > 100 || /[^ -~]|\.\d{16}|\.\d*[dwy]/.test(terms)) unsupported('a duration of this form');
  let total = 0n;
  for (const term of terms.split(/(?<=[a-z])(?=[\d.])/)) {
    const [, whole = '', fraction = '', name = ''] = /^(?=\.?\d)(\d*)(?:\.(\d*))?([a-z]+)$/.exec(term) ?? [];
    const unit = UNITS.get(name) ?? noValue();
    // Go works out the fraction in floating point too.
    total += BigInt(whole) * BigInt(unit) + BigInt(Math.trunc(Number(fraction) * (unit / 10 ** fraction.length)));
  }
  return text.startsWith('-') ? -total : total;
}
