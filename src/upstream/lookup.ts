// The proxy's own reads and searches. Whatever goes wrong in one is the Refusal `lookup_unavailable`.

import { Client } from 'fhir-kit-client';
import { type Element, Unreadable, valuesAt } from '../fhir/document/document.js';
import { writeResource } from '../fhir/document/serialize.js';
import { MEDIA_TYPE } from '../fhir/request/media.js';
import { MemoryBudget } from '../net/memory-budget.js';
import { Refusal } from '../refusal.js';
import {
  callServer,
  fetchedResource,
  fetchResource,
  MAX_QUERY_CHARS,
  type ServerAccess,
  type UpstreamRequest,
} from './call.js';
import { type Paging, pagesOf, SearchRefused } from './pages.js';

export interface Search extends Partial<Paging> {
  readonly type: string;
  readonly params: Readonly<Record<string, string>>;
  /** Sends the parameters as a form, which keeps them out of URLs, if the server takes one. */
  readonly post?: boolean;
  /** Set when it must see all that this request's answer saw, so that it cannot join an equal search that began earlier. */
  readonly isFresh?: boolean;
}

/** The server does not offer this search. */
class LookupRefused extends Refusal {
  serverStatus = 0;
}

export const PAGE_SIZE = 500;
const MAX_PAGES = 500;
/** HAPI answers a repeated search from its cache for a minute, which would keep a withdrawn grant alive. */
const HEADERS = { accept: MEDIA_TYPE.json, 'cache-control': 'no-cache' };

/** A request that fhir-kit-client has made up, and that is yet to be sent. */
class Unsent {
  constructor(readonly request: UpstreamRequest) {}
}

/**
 * fhir-kit-client makes up each request, and `callServer` sends it. The client itself can only send through the global
 * fetch, which takes TLS settings from a `dispatcher` that Node 20.11 silently ignores. It also buffers an answer of any
 * size, and reads it with JSON.parse, which lets a repeated key through. So the signer, its hook for a finished request,
 * takes the request away. The base has no host, so that the client could not send anything by itself.
 */
const client = new Client({
  baseUrl: '/',
  customHeaders: HEADERS,
  requestSigner: (path: string, { method = 'GET', headers, body }: RequestInit): never => {
    const form = body ? Buffer.from(body.toString()) : undefined;
    throw new Unsent({
      method,
      path,
      params: [],
      format: 'json',
      mayBeUnknown: true,
      headers: Object.fromEntries(headers as Headers),
      body: form,
    });
  },
});

/** Undefined when it is absent or deleted. */
export function lookUpResource(
  access: ServerAccess,
  resourceType: string,
  id: string,
  version?: string,
): Promise<Element | undefined> {
  return lookingUp(access, `a read of ${resourceType}`, async (own) => {
    const reading = version ? client.vread({ resourceType, id, version }) : client.read({ resourceType, id });
    const response = await fetchResource(own, resourceType, id, await requestFor(reading));
    const isUnsupported = response.document && valuesAt(response.document.root, 'issue.code').includes('not-supported');
    if (![200, 404, 410].includes(response.status) || (response.status === 404 && isUnsupported))
      throw new SearchRefused(response);
    // A gateway answers so too, while the server is away.
    if (
      response.status === 404 &&
      response.document?.root.resourceType !== 'OperationOutcome' &&
      !(await lookUpStatement(own))
    )
      throw new Unreadable('status 404, also for metadata');
    return fetchedResource(response);
  });
}

/** The entries of a resource's history, newest first. It fails as a search does where the server offers none. */
export function lookUpHistory(access: ServerAccess, resourceType: string, id: string): Promise<Element[]> {
  return lookingUp(access, `the history of a ${resourceType}`, async (own) => {
    const history = await requestFor(client.resourceHistory({ resourceType, id }));
    const entries: Element[] = [];
    for await (const { result } of pagesOf(own, history, { maxPages: MAX_PAGES }))
      entries.push(...result.children('entry'));
    return entries;
  });
}

/** Undefined when the server refuses to give its CapabilityStatement. */
export function lookUpStatement(access: ServerAccess): Promise<Element | undefined> {
  return lookingUp(access, 'metadata', async (own) =>
    fetchedResource(await callServer(own, await requestFor(client.capabilityStatement()))),
  );
}

/** Hands the resources of the searched type to `take`, page by page. It resolves only if those were all. */
export function lookUpPages(access: ServerAccess, search: Search, take: (found: Element[]) => void): Promise<void> {
  const { type, params, size, maxPages = MAX_PAGES } = search;
  const isLong = new URLSearchParams(params).toString().length > MAX_QUERY_CHARS;
  const post = isLong || (!!search.post && access.server.takesForms);
  return lookingUp(access, `${type}?${Object.keys(params).join('&')}`, async (own) => {
    const searching = client.search({ resourceType: type, searchParams: params, options: { postSearch: post } });
    const through: ServerAccess = search.isFresh ? { ...own, lookUp: 'fresh' } : own;
    for await (const { result } of pagesOf(through, await requestFor(searching), { size, maxPages })) {
      take(result.resources().filter(({ resourceType }) => resourceType === type));
      if (!access.memory) own.memory?.release();
    }
  });
}

/** The Patients that the server's `$match` gives for this identifier. */
export function lookUpMatches(
  access: ServerAccess,
  system: string,
  value: string,
  isCertain: boolean,
): Promise<Element[]> {
  return lookingUp(access, 'Patient/$match', async (own) => {
    const parameter = [
      { name: 'resource', resource: { resourceType: 'Patient', identifier: [{ system, value }] } },
      { name: 'onlyCertainMatches', valueBoolean: isCertain },
    ];
    const body = Buffer.from(writeResource({ resourceType: 'Parameters', parameter }, 'json'));
    const headers = { ...HEADERS, 'content-type': MEDIA_TYPE.json };
    const matching: UpstreamRequest = {
      method: 'POST',
      path: '/Patient/$match',
      params: [],
      format: 'json',
      headers,
      body,
    };
    const found: Element[] = [];
    for await (const { result } of pagesOf(own, matching, { maxPages: MAX_PAGES })) found.push(...result.resources());
    return found.filter(({ resourceType }) => resourceType === 'Patient');
  });
}

/** For a caller that has another way to go on where the server does not offer a search. */
export function unlessRefused(error: unknown): undefined {
  if (error instanceof LookupRefused) return undefined;
  throw error;
}

/** The server's status, for a search that it refused. Any other error is thrown. */
export function refusedWith(error: unknown): number {
  if (error instanceof LookupRefused) return error.serverStatus;
  throw error;
}

async function requestFor(interaction: Promise<unknown>): Promise<UpstreamRequest> {
  const outcome = await interaction.catch((thrown: unknown) => thrown);
  if (outcome instanceof Unsent) return outcome.request;
  throw outcome;
}

/** `what` names no value, as it goes into the logs. A look-up that belongs to no one request has a budget of its own. */
async function lookingUp<T>(access: ServerAccess, what: string, lookUp: (own: ServerAccess) => Promise<T>): Promise<T> {
  const { server, limits, signal, workload, memory = new MemoryBudget(limits.buffered_bytes) } = access;
  if (server.prepare) await server.prepare();
  try {
    return await lookUp({ server, limits, signal, workload, memory, tracing: {}, lookUp: access.lookUp ?? 'shared' });
  } catch (error) {
    const isServers = error instanceof Unreadable || (error instanceof Refusal && error.code !== 'overloaded');
    if (!isServers) throw error;
    const { reason = error.message, headers = {} } = error instanceof Refusal ? error.notes : {};
    const notes = { reason: `${access.server.name}: ${what}: ${reason}`, headers };
    if (!(error instanceof SearchRefused)) throw new Refusal('lookup_unavailable', notes);
    throw Object.assign(new LookupRefused('lookup_unavailable', notes), { serverStatus: error.response.status });
  } finally {
    if (!access.memory) memory.free();
  }
}
