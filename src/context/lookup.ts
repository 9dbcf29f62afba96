import { Client, type FhirResource } from 'fhir-kit-client';
import type { Limits } from '../config/schema.js';
import type { Addresses } from '../fhir/addresses.js';
import { type Element, valueAt } from '../fhir/document/document.js';
import { readDocument } from '../fhir/document/read.js';
import { MEDIA_TYPE, readContentType } from '../fhir/request/media.js';
import { learnBase, nextPage } from '../fhir/search-result.js';
import type { Endpoint } from '../net/endpoint.js';
import { Lease } from '../net/memory-budget.js';
import { messageOf, Refusal } from '../refusal.js';

const MAX_BYTES = 32 * 1024 * 1024;
const MAX_PAGES = 50;
/** HAPI answers a repeated search from its cache for a minute, which would keep a withdrawn grant alive. */
const HEADERS = { accept: MEDIA_TYPE.json, 'cache-control': 'no-cache' };

/** Our own reads and searches at a FHIR server. Whatever goes wrong there is the Refusal `lookup_unavailable`. */
export class Lookup {
  constructor(
    private readonly endpoint: Endpoint,
    private readonly addresses: Addresses,
    private readonly limits: Limits,
  ) {}

  /** Undefined when it is absent or deleted. */
  read(resourceType: string, id: string): Promise<Element | undefined> {
    return this.withClient(async (client) => {
      const root = rootOf(await client.read({ resourceType, id }));
      if (root && (root.resourceType !== resourceType || valueAt(root, 'id') !== id))
        throw new Error('a read gave another resource');
      return root;
    });
  }

  /** The resources of that type on all pages. */
  search(resourceType: string, searchParams: Record<string, string>): Promise<Element[]> {
    return this.withClient(async (client) => {
      const found: Element[] = [];
      let page = rootOf(await client.search({ resourceType, searchParams }));
      for (let count = 1; count <= MAX_PAGES; count++) {
        if (page?.resourceType !== 'Bundle') throw new Error(`a search on ${resourceType} gave no Bundle`);
        learnBase(page, `/${resourceType}`, this.addresses);
        found.push(...page.resources().filter((resource) => resource.resourceType === resourceType));
        const next = nextPage(page, this.addresses);
        if (next === undefined) return found;
        page = rootOf(await client.request(next));
      }
      throw new Error(`a search on ${resourceType} has more than ${MAX_PAGES} pages`);
    });
  }

  /** Several requests may wait for one look-up, so it has a lease of its own. */
  private async withClient<T>(lookUp: (client: Client) => Promise<T>): Promise<T> {
    const lease = new Lease(this.limits.buffered_bytes);
    const client = new Client({ baseUrl: this.endpoint.settings.url });
    // Its own transport is the global fetch, which takes no TLS settings, caps nothing and follows redirects.
    client.httpClient.request = (_method: string, path: string): Promise<FhirResource> => this.get(path, lease);
    try {
      return await lookUp(client);
    } catch (error) {
      if (error instanceof Refusal) throw error;
      throw new Refusal('lookup_unavailable', { reason: `${this.endpoint.name}: ${messageOf(error)}` });
    } finally {
      lease.free();
    }
  }

  private async get(url: string, lease: Lease): Promise<FhirResource> {
    const { status, headers, body } = await this.endpoint.send({
      method: 'GET',
      path: /^[/?]/.test(url) ? url : `/${url}`,
      headers: HEADERS,
      maxBytes: Math.min(MAX_BYTES, this.limits.answer_bytes),
      repeatable: true,
      lease,
    });
    if (status === 404 || status === 410) return { resourceType: 'OperationOutcome' };
    const { format } = readContentType(headers['content-type']);
    if (status !== 200 || !format) throw new Error(`status ${status} with${format ? '' : 'out'} a FHIR body`);
    const { root } = readDocument(body, format);
    return { resourceType: root.resourceType ?? '', root };
  }
}

function rootOf(answer: FhirResource): Element | undefined {
  return answer.root as Element | undefined;
}
