import { Client } from 'fhir-kit-client';
import type { Limits } from '../config/schema.js';
import type { Addresses } from '../fhir/addresses.js';
import { type Element, valueAt } from '../fhir/document/document.js';
import { readDocument } from '../fhir/document/read.js';
import { MEDIA_TYPE, readContentType } from '../fhir/request/media.js';
import { learnBase, nextPage } from '../fhir/search-result.js';
import type { Call, Endpoint } from '../net/endpoint.js';
import { MemoryBudget } from '../net/memory-budget.js';
import { retryAfterIn } from '../net/retry-after.js';
import { messageOf, Refusal } from '../refusal.js';

const MAX_BYTES = 32 * 1024 * 1024;
const MAX_PAGES = 50;
/** HAPI answers a repeated search from its cache for a minute, which would keep a withdrawn grant alive. */
const HEADERS = { accept: MEDIA_TYPE.json, 'cache-control': 'no-cache' };

/** A request that fhir-kit-client has made up, and that is yet to be sent. */
class Unsent {
  constructor(readonly call: Pick<Call, 'method' | 'path' | 'headers' | 'body'>) {}
}

/**
 * fhir-kit-client makes up each request, and our Endpoint sends it. The client itself can only send through the global
 * fetch, which takes TLS settings from a `dispatcher` that Node 20.11 silently ignores. It also buffers an answer of any
 * size, and reads it with JSON.parse, which lets a repeated key through. So the signer, its hook for a finished request,
 * takes the request away. The base has no host, so that the client could not send anything by itself.
 */
const client = new Client({
  baseUrl: '/',
  customHeaders: HEADERS,
  requestSigner: (path: string, { method = 'GET', headers, body }: RequestInit): never => {
    throw new Unsent({ method, path, headers: Object.fromEntries(headers as Headers), body: body?.toString() });
  },
});

async function callFor(interaction: Promise<unknown>): Promise<Unsent['call']> {
  const outcome = await interaction.catch((thrown: unknown) => thrown);
  if (outcome instanceof Unsent) return outcome.call;
  throw outcome;
}

/** Our own reads and searches at a FHIR server. Whatever goes wrong there is the Refusal `lookup_unavailable`. */
export class Lookup {
  constructor(
    private readonly endpoint: Endpoint,
    private readonly addresses: Addresses,
    private readonly limits: Limits,
  ) {}

  /** Undefined when it is absent or deleted. */
  read(resourceType: string, id: string, version?: string): Promise<Element | undefined> {
    return this.withBudget(async (memory) => {
      const reading = version ? client.vread({ resourceType, id, version }) : client.read({ resourceType, id });
      const root = await this.send(await callFor(reading), memory);
      if (root && (root.resourceType !== resourceType || valueAt(root, 'id') !== id))
        throw new Error('a read gave another resource');
      return root;
    });
  }

  /** The resources of that type on all pages. `post` sends the parameters as a form, which keeps them out of URLs. */
  search(
    resourceType: string,
    searchParams: Record<string, string | string[]>,
    { post = false }: { readonly post?: boolean } = {},
  ): Promise<Element[]> {
    return this.withBudget(async (memory) => {
      const found: Element[] = [];
      let call = await callFor(client.search({ resourceType, searchParams, options: { postSearch: post } }));
      for (let count = 1; count <= MAX_PAGES; count++) {
        const page = await this.send(call, memory);
        if (page?.resourceType !== 'Bundle') throw new Error(`a search on ${resourceType} gave no Bundle`);
        learnBase(page, `/${resourceType}${post ? '/_search' : ''}`, this.addresses);
        found.push(...page.resources().filter((resource) => resource.resourceType === resourceType));
        const next = nextPage(page, this.addresses);
        if (next === undefined) return found;
        call = { method: 'GET', path: next, headers: HEADERS };
      }
      throw new Error(`a search on ${resourceType} has more than ${MAX_PAGES} pages`);
    });
  }

  /** Those without a literal reference to a patient, which is how one that names only a BSN is found. All, if the server cannot tell. */
  searchUnlinked(resourceType: string, searchParams: Record<string, string>): Promise<Element[]> {
    const all = { ...searchParams, _count: '500' };
    return this.search(resourceType, { ...all, 'patient:missing': 'true' }).catch((error: unknown) => {
      if (error instanceof Refusal && /: status 400 /.test(error.notes.reason ?? ''))
        return this.search(resourceType, all);
      throw error;
    });
  }

  /** Several requests may wait for one look-up, so it has a budget of its own. */
  private async withBudget<T>(lookUp: (memory: MemoryBudget) => Promise<T>): Promise<T> {
    const memory = new MemoryBudget(this.limits.buffered_bytes);
    try {
      return await lookUp(memory);
    } catch (error) {
      if (error instanceof Refusal) throw error;
      throw new Refusal('lookup_unavailable', { reason: `${this.endpoint.name}: ${messageOf(error)}` });
    } finally {
      memory.free();
    }
  }

  private async send(call: Unsent['call'], memory: MemoryBudget): Promise<Element | undefined> {
    const maxBytes = Math.min(MAX_BYTES, this.limits.answer_bytes);
    const { status, headers, body } = await this.endpoint.send({ ...call, maxBytes, repeatable: true, memory });
    if (status === 404 || status === 410) return undefined;
    if (status === 429 || status === 503) {
      const reason = `${this.endpoint.name}: status ${status}`;
      throw new Refusal('lookup_unavailable', { reason, headers: retryAfterIn({ headers }) });
    }
    const { format } = readContentType(headers['content-type']);
    if (status !== 200 || !format) throw new Error(`status ${status} with${format ? '' : 'out'} a FHIR body`);
    return readDocument(body, format).root;
  }
}
