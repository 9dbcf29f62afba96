// Without Elasticsearch, HAPI answers `$lastn` with every patient's Observations. So we pick the newest from a plain search.

import type { Permit } from '../authorize/permit.js';
import { type Element, valueAt } from '../fhir/document/document.js';
import { newestPerCode } from '../fhir/lastn.js';
import { isInclude, isSearchParam, malformed, paramValue } from '../fhir/request/params.js';
import type { RequestScope } from '../holder/request-scope.js';
import { Refusal } from '../refusal.js';
import type { JudgedEntry } from '../release/entries.js';
import { isReleased, type ReleaseCheck } from '../release/may-leave.js';
import { searchFor, type UpstreamRequest, type UpstreamResponse } from '../upstream/call.js';
import { SearchTooLong } from '../upstream/pages.js';
import { allEntries, hasAskedId, MAX_MATCHES } from './matches.js';
import { pageOfMatches } from './own-page.js';

const MAX_SELECTED = 1000;

/**
 * A server's own `$lastn` would pick a restricted Observation, and leave out the newest that may be seen. It is passed
 * over for every patient alike, or the form of the answer would show who has a restriction.
 */
export function isOwnLastn({ holder }: RequestScope, permit: Permit): boolean {
  const { type, operation, page } = permit.request;
  if (type !== 'Observation' || operation !== 'lastn' || page?.upstreamTarget) return false;
  return !!page?.window || !holder.config.fhir.native_lastn || !!permit.restrictions;
}

/** Checks the request now, and gives the function that answers it, since a bundle may have a write to send first. */
export function planLastn(
  scope: RequestScope,
  permit: Permit,
  check: ReleaseCheck,
  operation: UpstreamRequest,
): () => Promise<UpstreamResponse> {
  const max = paramValue(operation.params, 'max') ?? '1';
  if (!/^[1-9]\d{0,5}$/.test(max)) throw malformed('max must be a positive whole number.');
  return () => answerLastn(scope, permit, check, operation, Number(max));
}

async function answerLastn(
  scope: RequestScope,
  permit: Permit,
  check: ReleaseCheck,
  operation: UpstreamRequest,
  max: number,
): Promise<UpstreamResponse> {
  const { params } = operation;
  // Some servers ignore every other filter beside `_id`.
  const sent = params.filter((param) =>
    isSearchParam(param) ? !/^(?:max|_id)$/.test(param.name) : isInclude(param) || param.name === '_sort',
  );
  const search = { ...operation, ...searchFor(scope.server, permit.request, sent) };
  const found = await allEntries(scope, permit, check, search).catch((error: unknown) => {
    if (!(error instanceof SearchTooLong)) throw error;
    throw tooMany(`$lastn looks at no more than ${MAX_MATCHES} Observations. Add a date filter.`);
  });
  const candidates = found.entries.filter(
    ({ resource, mode, ruling }) => resource && mode === 'match' && isReleased(ruling) && hasAskedId(resource, params),
  );
  const selected = newestOf(candidates, max, paramValue(params, '_sort') !== undefined);
  if (selected.length > MAX_SELECTED) throw tooMany(`$lastn selects at most ${MAX_SELECTED} Observations.`);
  return pageOfMatches(scope, permit, operation, selected, found);
}

/** Newest first, unless the server has sorted them as the caller asked. */
function newestOf(candidates: readonly JudgedEntry[], max: number, isSorted: boolean): JudgedEntry[] {
  const byId = new Map(candidates.map((one) => [valueAt(one.resource as Element, 'id'), one]));
  const newest = newestPerCode(
    candidates.map(({ resource }) => resource as Element),
    max,
  ).flatMap((id) => byId.get(id) ?? []);
  const kept = new Set(newest);
  return isSorted ? candidates.filter((one) => kept.has(one)) : newest;
}

function tooMany(detail: string): Refusal {
  return new Refusal('answer_too_large', { detail });
}
