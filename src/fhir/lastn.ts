import { type Element, select, valueAt, valuesAt } from './document/document.js';

/**
 * The ids of the newest `max` Observations of each code, as `$lastn` defines it: Observations that share any coding
 * are one group, and one that ties with the last that is kept is kept too.
 */
export function newestPerCode(observations: readonly Element[], max: number): string[] {
  const merged = new Map<string, string>();
  const groupOf = (code: string): string => {
    let group = code;
    for (let next = merged.get(group); next; next = merged.get(group)) group = next;
    if (group !== code) merged.set(code, group);
    return group;
  };
  const rows = observations.map((observation) => {
    const [code = '', ...translations] = codesOf(observation);
    for (const other of translations) if (groupOf(other) !== groupOf(code)) merged.set(groupOf(other), groupOf(code));
    return { id: valueAt(observation, 'id') ?? '', code, time: timeOf(observation) };
  });
  const kept = new Map<string, number[]>();
  const newestFirst = rows
    .sort((a, b) => b.time - a.time)
    .filter(({ code, time }) => {
      const times = kept.get(groupOf(code)) ?? [];
      if (times.length >= max && times.at(-1) !== time) return false;
      times.push(time);
      kept.set(groupOf(code), times);
      return true;
    });
  return newestFirst.map(({ id }) => id);
}

function codesOf(observation: Element): string[] {
  const codes = select(observation, 'code.coding').map(
    (coding) => `${valueAt(coding, 'system')}|${valueAt(coding, 'code')}`,
  );
  return codes.length > 0 ? codes : [`text ${valueAt(observation, 'code.text')}`];
}

/** An Observation without a time counts as the oldest. */
function timeOf(observation: Element): number {
  const paths = ['effectiveDateTime', 'effectiveInstant', 'effectivePeriod.end', 'effectivePeriod.start', 'issued'];
  const time = Date.parse(paths.flatMap((path) => valuesAt(observation, path))[0] ?? '');
  return Number.isNaN(time) ? Number.MIN_SAFE_INTEGER : time;
}
