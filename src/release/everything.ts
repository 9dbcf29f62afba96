// `$everything` may give a Medication on another page than the restricted prescription that it came with, or without it.

import type { Permit } from '../authorize/permit.js';
import { keyOf, linksIn } from '../fhir/references.js';
import { isSearchParam } from '../fhir/request/params.js';
import type { RequestScope } from '../holder/request-scope.js';
import { PAGE_SIZE } from '../upstream/lookup.js';
import type { Paging } from '../upstream/pages.js';
import { pagesOf, unlessIncomplete } from '../upstream/pages.js';
import { type JudgedEntry, judgeEntries } from './entries.js';
import type { ReleaseCheck } from './may-leave.js';

const PAGING: Paging = { size: PAGE_SIZE, maxPages: 100 };

/** The whole record is read once for a request. */
const records = new WeakMap<ReleaseCheck, Promise<JudgedEntry[] | undefined>>();

/**
 * The entries of an answer. If that is a part of `$everything`, and it does not show why one of them is there, the rest
 * of the record is added. Where the record cannot be read to its end, those entries are left out.
 */
export async function withRestOfRecord(
  scope: RequestScope,
  permit: Permit,
  check: ReleaseCheck,
  entries: readonly JudgedEntry[],
  hasOtherPages: boolean,
): Promise<readonly JudgedEntry[]> {
  const { request } = permit;
  if (request.operation !== 'everything') return entries;
  const isPart = hasOtherPages || request.params.some((param) => isSearchParam(param) || param.name === '_offset');
  const unexplained = isPart ? unexplainedIn(entries) : [];
  if (unexplained.length === 0) return entries;

  const reading = records.get(check) ?? readRecord(scope, permit, check).catch(unlessIncomplete);
  records.set(check, reading);
  const record = await reading;
  const own = new Set(entries.map(keyOfEntry));
  if (record) return [...entries, ...record.flatMap((one) => (own.has(keyOfEntry(one)) ? [] : { ...one }))];
  for (const one of unexplained) {
    one.ruling = 'restricted';
    check.restrictions?.restricted.set(keyOfEntry(one), 'a record too large to check');
  }
  return entries;
}

async function readRecord(
  scope: RequestScope,
  { request, patient }: Permit,
  check: ReleaseCheck,
): Promise<JudgedEntry[]> {
  const path = request.type === 'Patient' ? `/Patient/${patient?.id}/$everything` : request.path;
  const record: JudgedEntry[] = [];
  for await (const { result } of pagesOf(scope, { method: 'GET', path, params: [], format: 'json' }, PAGING)) {
    for (const one of await judgeEntries(scope, request, check, result))
      if (one.ruling !== 'foreign' && (one.ruling !== 'withheld' || check.hasScopes)) record.push(one);
  }
  return record;
}

/** Those that were not asked for, and to which nothing refers that was and may leave. */
function unexplainedIn(entries: readonly JudgedEntry[]): JudgedEntry[] {
  const links = entries.flatMap(({ entry, ruling, isAskedFor }) =>
    ruling === 'leaves' && isAskedFor ? linksIn(entry) : [],
  );
  const needed = new Set(links.map(({ key }) => key));
  return entries.filter(
    (one) =>
      one.ruling !== 'restricted' && one.ruling !== 'withheld' && !one.isAskedFor && !needed.has(keyOfEntry(one)),
  );
}

function keyOfEntry({ resource }: JudgedEntry): string {
  return resource ? keyOf(resource) : '';
}
