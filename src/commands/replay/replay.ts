import type { Access } from '../../audit/event.js';
import { listExistingLog } from '../../audit-tools/log/listing.js';
import type { RequestRecord } from '../../audit-tools/log/read.js';
import { requestsIn } from '../../audit-tools/log/requests.js';
import { type Period, periodProblems } from '../../audit-tools/period.js';
import { type Subject, subjectOf } from '../../audit-tools/reports/row.js';
import { refuseProblems } from '../audit/common.js';
import { dryRuntime } from '../dry-run/dry-run.js';
import { enforcedIn, hasRulings, policiesAllowed, type Verdicts } from '../dry-run/recorded.js';
import { Progress } from '../progress.js';
import { printableJson, printLines } from '../terminal.js';
import { APART, compare } from './compare.js';

interface Options extends Period {
  readonly config: string;
  readonly json?: boolean;
}

interface Outcome {
  readonly decision: 'allow' | 'deny';
  readonly code: string | undefined;
  readonly reasons: readonly string[];
}

interface Change {
  readonly request_id: string;
  /** Its place in a batch or transaction, from 1. */
  readonly entry: number | undefined;
  readonly time: string;
  readonly request: string;
  readonly subject: Subject;
  readonly old: Outcome;
  readonly new: Outcome;
  /** The policies that make the difference. */
  readonly policies: readonly string[];
}

interface Result {
  readonly changed: Change[];
  unchanged: number;
  /** In how many requests something was withheld from the answer. No answer is judged again. */
  withheld_not_judged: number;
  readonly not_replayed: Partial<Record<keyof typeof APART, number>>;
}

type Counts = Map<string, { now_allowed: number; now_refused: number }>;

const MAX_DAMAGE_SHOWN = 10;

/** Decides the logged requests again with this configuration. Gives 1 if any would be decided otherwise. */
export async function replay(options: Options): Promise<number> {
  refuseProblems(periodProblems(options));
  const runtime = await dryRuntime(options.config);
  const listing = listExistingLog(runtime.config.audit.directory);
  const result: Result = { changed: [], unchanged: 0, withheld_not_judged: 0, not_replayed: {} };
  const damage: string[] = [];
  const progress = new Progress();
  const observer = {
    damage: (text: string) => damage.length < MAX_DAMAGE_SHOWN && damage.push(text),
    progress: progress.of(listing.bytes, 'Replaying the access log'),
  };
  const countApart = (cause: keyof typeof APART, count = 1): void => {
    result.not_replayed[cause] = (result.not_replayed[cause] ?? 0) + count;
  };
  try {
    for await (const record of requestsIn(listing, options, observer)) {
      if (record.omitted?.entries) countApart('cut', record.omitted.entries);
      for (const [index, then] of (record.entries?.length ? record.entries : [record]).entries()) {
        if (hasRulings(then)) result.withheld_not_judged++;
        const found = await compare(runtime, record, then);
        if (found.kind === 'unchanged') result.unchanged++;
        else if (found.kind === 'apart') countApart(found.cause);
        else result.changed.push(changeOf(record, then === record ? undefined : index + 1, then, found.now));
      }
    }
  } finally {
    progress.clear();
  }
  if (options.json) console.log(printableJson({ ...result, policies: Object.fromEntries(countsPerPolicy(result)) }));
  else printLines(linesOf(result));
  if (damage.length > 0)
    throw new Error(['The access log is damaged, so requests may be missing.', ...damage].join('\n'));
  return result.changed.length > 0 ? 1 : 0;
}

function changeOf(record: RequestRecord, entry: number | undefined, then: Access, now: Access): Change {
  const { request_id, time } = record;
  const [allowed, refused] = policiesAllowed(then) ? [then, now] : [now, then];
  return {
    request_id,
    entry,
    time,
    request: `${then.request?.method} ${then.request?.url}`,
    subject: subjectOf(record),
    old: outcomeOf(then),
    new: outcomeOf(now),
    policies: decisive(enforcedIn(allowed), enforcedIn(refused)),
  };
}

function outcomeOf(access: Access): Outcome {
  const verdicts = enforcedIn(access);
  if (policiesAllowed(access)) {
    const reasons = verdicts.flatMap(({ name, allow }) => (allow ? `${name}: allows` : []));
    return { decision: 'allow', code: undefined, reasons };
  }
  const reasons = verdicts.filter(objects).map(({ name, reasons }) => `${name}: ${reasons.join(', ') || 'denies'}`);
  return { decision: 'deny', code: access.code, reasons: reasons.length > 0 ? reasons : [access.reason ?? []].flat() };
}

/** The required policies that refuse it on one side, or else those that open it on the other. */
function decisive(allowed: Verdicts, refused: Verdicts): string[] {
  const required = refused.filter((verdict) => verdict.mode === 'require' && objects(verdict));
  const opening = allowed.filter(({ mode, allow }) => mode === 'allow' && allow);
  return (required.length > 0 ? required : opening).map(({ name }) => name);
}

function objects({ allow, reasons }: Verdicts[number]): boolean {
  return !allow && !reasons.includes('mitz_not_asked');
}

function countsPerPolicy({ changed }: Result): Counts {
  return countsBy(changed, ({ policies }) => policies);
}

function countsBy(changed: readonly Change[], namesOf: (change: Change) => readonly string[]): Counts {
  const counts: Counts = new Map();
  for (const change of changed) {
    for (const name of namesOf(change)) {
      const count = counts.get(name) ?? { now_allowed: 0, now_refused: 0 };
      count[change.new.decision === 'allow' ? 'now_allowed' : 'now_refused']++;
      counts.set(name, count);
    }
  }
  return counts;
}

function organizationOf({ subject_organization: name, subject_organization_id: ura, client_id }: Subject): string {
  const id = ura ? `URA ${ura}` : `client ${client_id ?? 'unknown'}`;
  return name ? `${name} (${id})` : id;
}

function askerOf(subject: Subject): string {
  const { subject_name: name, subject_id: id, subject_role: roles } = subject;
  const role = roles?.length && `role ${roles.join(' and ')}`;
  return [name, id && `user ${id}`, role, organizationOf(subject)].filter(Boolean).join(', ');
}

function countLines(counts: Counts): string[] {
  return [...counts].map(
    ([name, count]) => `  ${name}: ${count.now_allowed} now allowed, ${count.now_refused} now refused`,
  );
}

function linesOf(result: Result): string[] {
  const { changed, unchanged, withheld_not_judged: withheld } = result;
  const apart = Object.entries(result.not_replayed) as [keyof typeof APART, number][];
  const affected = countsBy(changed, ({ subject }) => [organizationOf(subject)]);
  const told = ({ decision, code, reasons }: Outcome): string =>
    `${decision}${code ? ` ${code}` : ''}${reasons.length > 0 ? ` (${reasons.join('; ')})` : ''}`;
  return [
    ...changed.flatMap((change) => [
      `${change.request_id}${change.entry ? ` entry ${change.entry}` : ''}  ${change.time}  ${change.request}`,
      `  was ${told(change.old)}`,
      `  now ${told(change.new)}`,
      `  asked by ${askerOf(change.subject)}`,
      '',
    ]),
    `Decided otherwise: ${changed.length}`,
    ...countLines(countsPerPolicy(result)),
    ...(affected.size > 0 ? [`Organisations affected: ${affected.size}`, ...countLines(affected)] : []),
    `Unchanged: ${unchanged}`,
    `Not replayed: ${apart.reduce((sum, [, count]) => sum + count, 0)}`,
    ...apart.map(([cause, count]) => `  ${count} because ${APART[cause]}`),
    ...(withheld > 0
      ? [
          `Requests with withheld resources: ${withheld}. Those resources were not judged again, so a change in restrictions does not show above.`,
          '  To see what a request would get now, run fhir-pep explain --claims FILE GET URL.',
        ]
      : []),
  ];
}
