// The log is in UTC. Patients and security officers think in Dutch time.

const HOUR = 3_600_000;
const zone = new Intl.DateTimeFormat('en', { timeZone: 'Europe/Amsterdam', timeZoneName: 'shortOffset' });
let last = { hour: Number.NaN, offset: 0 };

/** `2026-03-29 03:00:00` for `2026-03-29T01:00:00.000Z`. */
export function dutchTime(time: string): string {
  const instant = Date.parse(time);
  const hour = Math.floor(instant / HOUR);
  // Intl is slow, and the offset changes on the hour only.
  if (hour !== last.hour) last = { hour, offset: Number(/GMT([+-]\d+)/.exec(zone.format(instant))?.[1] ?? 0) * HOUR };
  const local = new Date(instant + last.offset).toISOString();
  return `${local.slice(0, 10)} ${local.slice(11, 19)}`;
}

export function isDate(text: string): boolean {
  return /^\d{4}-\d\d-\d\d$/.test(text) && new Date(text).toJSON()?.startsWith(text) === true;
}
