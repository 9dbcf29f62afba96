import type { Permit } from '../authorize/permit.js';
import { type Element, Unreadable, valueAt } from '../fhir/document/document.js';
import { newestPerCode } from '../fhir/lastn.js';
import { isSearchParam, malformed, paramValue } from '../fhir/request/params.js';
import { learnBase, nextPage } from '../fhir/search-result.js';
import { Owners } from '../holder/owners.js';
import type { RequestScope } from '../holder/request-scope.js';
import { callServer, searchFor, type UpstreamRequest } from '../holder/upstream.js';
import { Refusal } from '../refusal.js';
import type { ReleaseCheck } from '../release/may-leave.js';
import { readResult } from './applied-search.js';

const MAX_OBSERVATIONS = 10_000;
const MAX_PAGES = 500;
const MAX_SELECTED = 1000;

/**
 * Without Elasticsearch, HAPI answers `$lastn` with every patient's Observations. So we pick the newest from a plain
 * search, and then search for just those, which leaves includes, formats and paging to the server.
 */
export async function lastnAsSearch(
  scope: RequestScope,
  permit: Permit,
  check: ReleaseCheck,
  operation: UpstreamRequest,
): Promise<UpstreamRequest> {
  const max = paramValue(operation.params, 'max') ?? '1';
  if (!/^[1-9]\d{0,5}$/.test(max)) throw malformed('max must be a positive whole number.');
  const params = operation.params.filter(({ name }) => name !== 'max');
  const filters = [...params.filter(isSearchParam), { name: '_count', value: '500' }];
  const search: UpstreamRequest = { ...operation, ...searchFor(permit.request, filters), format: 'json' };
  const observations = await allMatches(scope, permit, check, search);
  // The server's own refusal, or its empty result, is the answer.
  if (!observations?.length) return { ...operation, ...searchFor(permit.request, params) };
  const ids = newestPerCode(observations, Number(max));
  if (ids.length > MAX_SELECTED) throw tooMany(`$lastn selects at most ${MAX_SELECTED} Observations.`);
  const defaults = [
    { name: '_sort', value: '-date' },
    { name: '_count', value: String(ids.length) },
  ].filter(({ name }) => !paramValue(params, name));
  const selection = [...params, { name: '_id', value: ids.join(',') }, ...defaults];
  return { ...operation, ...searchFor(permit.request, selection) };
}

async function allMatches(
  scope: RequestScope,
  permit: Permit,
  check: ReleaseCheck,
  search: UpstreamRequest,
): Promise<Element[] | undefined> {
  const { addresses } = scope.holder;
  const found = new Map<string | undefined, Element>();
  let upstream = search;
  for (let pages = 0; pages < MAX_PAGES && found.size <= MAX_OBSERVATIONS; pages++) {
    const { status, document } = (await readResult(scope, permit, upstream, await callServer(scope, upstream)))
      .response;
    if (status >= 400 && pages === 0) return undefined;
    if (document?.root.resourceType !== 'Bundle') throw new Unreadable('a search gave no Bundle');
    learnBase(document.root, search.path, addresses);
    const owners = new Owners(scope, document.root);
    for (const resource of document.root.resources().filter(({ resourceType }) => resourceType === 'Observation')) {
      if ((await check.mayLeave(resource, { owners })) !== 'leaves') {
        throw new Refusal('answer_withheld', { reason: "a match is not known to be this patient's" });
      }
      found.set(valueAt(resource, 'id'), resource);
    }
    const next = nextPage(document.root, addresses);
    if (next === undefined && found.size <= MAX_OBSERVATIONS) return [...found.values()];
    upstream = { ...search, method: 'GET', path: next ?? '', params: [] };
  }
  throw tooMany(`$lastn looks at no more than ${MAX_OBSERVATIONS} Observations. Add a date filter.`);
}

function tooMany(detail: string): Refusal {
  return new Refusal('answer_too_large', { detail });
}
