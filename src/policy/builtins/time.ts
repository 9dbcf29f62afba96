import { formatTime, parseDuration, parseTime } from './time-text.js';
import { asInteger, asString, type Builtin, Decimal, noValue, unsupported, type Value } from './values.js';

const SECOND = 1_000_000_000n;
const WEEKDAYS = ['Sunday', 'Monday', 'Tuesday', 'Wednesday', 'Thursday', 'Friday', 'Saturday'];

/** A zone's distance from UTC at a moment, both in milliseconds. */
type Zone = (epoch: number) => number;

interface Moment {
  /** In milliseconds, of whole seconds. */
  readonly epoch: number;
  readonly nanos: bigint;
  readonly zone: Zone;
  readonly layout: string;
}

export const TIME_BUILTINS: Readonly<Record<string, Builtin>> = {
  'time.parse_ns': (layout, text) => int64(parseTime(asString(layout), asString(text))),
  'time.parse_rfc3339_ns': (text) => int64(parseTime('RFC3339', asString(text))),
  'time.parse_duration_ns': (text) => int64(parseDuration(asString(text))),
  'time.date': (time) =>
    fields(wallClock(moment(time)))
      .slice(0, 3)
      .map(BigInt),
  'time.clock': (time) =>
    fields(wallClock(moment(time)))
      .slice(3)
      .map(BigInt),
  'time.weekday': (time) => WEEKDAYS[wallClock(moment(time)).getUTCDay()] as string,
  'time.format': (time) => {
    const at = moment(time);
    return formatTime(at.layout || 'RFC3339Nano', fields(wallClock(at)), at.nanos, at.zone(at.epoch));
  },
  'time.add_date': addDate,
  'time.diff': (a, b) => difference(moment(a), moment(b)).map(BigInt),
};

function addDate(time: Value, ...steps: Value[]): bigint {
  const at = moment(time);
  const [years = 0, months = 0, days = 0] = steps.map((step) => Number(asInteger(step)));
  if ([years, months, days].some((step) => Math.abs(step) > 200_000)) unsupported('a step this large');
  const wall = wallClock(at);
  const moved = wall.setUTCFullYear(
    wall.getUTCFullYear() + years,
    wall.getUTCMonth() + months,
    wall.getUTCDate() + days,
  );
  // Two look-ups, which settle a skipped or repeated hour in the way that Go does.
  const epoch = moved - at.zone(moved - at.zone(moved));
  return int64(BigInt(epoch) * 1_000_000n + at.nanos);
}

/** Both on the first one's clock. A borrowed month is as long as the earlier moment's. */
function difference(first: Moment, second: Moment): number[] {
  const epochs = [first.epoch, second.epoch].sort((a, b) => a - b);
  const [from = [], to = []] = epochs.map((epoch) => fields(wallClock({ ...first, epoch })));
  const [year = 0, month = 0] = from;
  const sizes = [0, 12, new Date(Date.UTC(year, month, 0)).getUTCDate(), 24, 60, 60];
  const parts: number[] = [];
  for (let index = 5, borrowed = 0; index >= 0; index--) {
    const part = (to[index] ?? 0) - (from[index] ?? 0) - borrowed;
    borrowed = part < 0 ? 1 : 0;
    parts.unshift(part + borrowed * (sizes[index] ?? 0));
  }
  return parts;
}

/** Nanoseconds, or `[nanoseconds, zone, layout]`. */
function moment(value: Value): Moment {
  const [time, zone = '', layout = ''] = Array.isArray(value) ? value : [value];
  const all = int64(time instanceof Decimal ? wholeNumber(time) : asInteger(time));
  const nanos = ((all % SECOND) + SECOND) % SECOND;
  return {
    epoch: Number((all - nanos) / 1_000_000n),
    nanos,
    zone: zoneNamed(asString(zone)),
    layout: asString(layout),
  };
}

/** `seconds * 1e9` arrives as `1.8e+18`. */
function wholeNumber({ text }: Decimal): bigint {
  const [, whole, fraction = '', exponent = '0'] = /^(-?\d+)(?:\.(\d+))?(?:e\+?(\d\d?))?$/i.exec(text) ?? [];
  const scaled = whole ? BigInt(whole + fraction) * 10n ** BigInt(exponent) : undefined;
  const divisor = 10n ** BigInt(fraction.length);
  return scaled !== undefined && scaled % divisor === 0n ? scaled / divisor : unsupported('a part of a nanosecond');
}

function int64(value: bigint): bigint {
  return BigInt.asIntN(64, value) === value ? value : noValue();
}

/** A Date whose UTC fields show the zone's clock. */
function wallClock({ epoch, zone }: Moment): Date {
  return new Date(epoch + zone(epoch));
}

function fields(wall: Date): number[] {
  return wall.toISOString().split(/\D/, 6).map(Number);
}

const UTC: Zone = () => 0;
/** Holds only the names that Intl lists, some 400. */
const zones = new Map<string, Zone>([
  ['', UTC],
  ['UTC', UTC],
]);

function zoneNamed(name: string): Zone {
  const known = zones.get(name);
  if (known) return known;
  // Intl would also take spellings that Go refuses.
  if (!Intl.supportedValuesOf('timeZone').includes(name)) unsupported('a time zone by this name');
  const format = new Intl.DateTimeFormat('en', { timeZone: name, timeZoneName: 'longOffset' });
  const zone: Zone = (epoch) => {
    // Editions of the time zone database disagree about earlier years, Amsterdam's among them.
    const match = epoch >= 0 && /GMT(?:([+-])(\d\d):(\d\d))?$/.exec(format.format(epoch));
    const [, sign, hours = 0, minutes = 0] = match || unsupported('a time zone before 1970');
    return (sign === '-' ? -60_000 : 60_000) * (Number(hours) * 60 + Number(minutes));
  };
  zones.set(name, zone);
  return zone;
}
