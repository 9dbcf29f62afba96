import { type Element, soleValueAt } from './document/document.js';
import { allOf, type Match } from './match.js';

/** In epoch milliseconds, both included. A bound that cannot be read is NaN. */
export interface Interval {
  readonly start: number;
  readonly end: number;
}

const HOUR = 3_600_000;
let dutchHour: Intl.DateTimeFormat | undefined;

/** Of a Period, or of a date or dateTime. A date without a time is its whole day, month or year in Dutch time. */
export function intervalOf(element: Element): Interval {
  if (element.value !== undefined) return spanOf(element.value);
  const [start, end] = [soleValueAt(element, 'start'), soleValueAt(element, 'end')];
  return {
    start: start === undefined ? Number.NEGATIVE_INFINITY : spanOf(start).start,
    end: end === undefined ? Number.POSITIVE_INFINITY : spanOf(end).end,
  };
}

/** It cannot be told when `inner` lies partly outside, or when either ends before it starts. */
export function liesIn(inner: Interval, outer: Interval): Match {
  if ([inner.start, inner.end, outer.start, outer.end].some(Number.isNaN)) return undefined;
  if (inner.start > inner.end || outer.start > outer.end) return undefined;
  if (inner.start >= outer.start && inner.end <= outer.end) return true;
  return inner.end < outer.start || inner.start > outer.end ? false : undefined;
}

/** Whether `now` lies in each of these Periods. */
export function isInForce(periods: readonly Element[], now: number): Match {
  return allOf(periods.map((period) => liesIn({ start: now, end: now }, intervalOf(period))));
}

function spanOf(text: string): Interval {
  if (!/^\d{4}(?:-\d\d){0,2}$/.test(text)) {
    const instant = /^\d{4}-\d\d-\d\dT.*(?:Z|[+-]\d\d:\d\d)$/.test(text) ? Date.parse(text) : Number.NaN;
    return { start: instant, end: instant };
  }
  const first = new Date(text);
  const next = new Date(first);
  if (text.length === 4) next.setUTCFullYear(first.getUTCFullYear() + 1);
  else if (text.length === 7) next.setUTCMonth(first.getUTCMonth() + 1);
  else next.setUTCDate(first.getUTCDate() + 1);
  return { start: dutchMidnight(first), end: dutchMidnight(next) - 1 };
}

function dutchMidnight(utcMidnight: Date): number {
  if (Number.isNaN(utcMidnight.getTime())) return Number.NaN;
  dutchHour ??= new Intl.DateTimeFormat('nl', { timeZone: 'Europe/Amsterdam', hour: 'numeric' });
  return utcMidnight.getTime() - Number.parseInt(dutchHour.format(utcMidnight), 10) * HOUR;
}
