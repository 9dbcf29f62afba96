import { Client, type FhirResource } from 'fhir-kit-client';
import type { Addresses } from '../fhir/addresses.js';
import { type Element, Unreadable, valueAt } from '../fhir/document.js';
import { MEDIA_TYPE, readContentType } from '../fhir/media.js';
import { readDocument } from '../fhir/read.js';
import { learnBase, nextPage } from '../fhir/search-result.js';
import type { Endpoint } from '../net/endpoint.js';
import { messageOf, Refusal } from '../refusal.js';

const MAX_BYTES = 32 * 1024 * 1024;
const MAX_PAGES = 50;
/** HAPI answers a repeated search from its cache for a minute, which would keep a withdrawn grant alive. */
const HEADERS = { accept: MEDIA_TYPE.json, 'cache-control': 'no-cache' };

/** Our own reads and searches at a FHIR server. Whatever goes wrong is the Refusal `lookup_unavailable`. */
export class Lookup {
  private readonly client: Client;

  constructor(
    private readonly endpoint: Endpoint,
    private readonly addresses: Addresses,
  ) {
    this.client = new Client({ baseUrl: endpoint.settings.url });
    // Its own transport is the global fetch, which takes no TLS settings, caps nothing and follows redirects.
    this.client.httpClient.request = (_method: string, path: string): Promise<FhirResource> => this.get(path);
  }

  /** Undefined when it is absent or deleted. */
  async read(resourceType: string, id: string): Promise<Element | undefined> {
    const root = rootOf(await this.client.read({ resourceType, id }));
    if (root && (root.resourceType !== resourceType || valueAt(root, 'id') !== id))
      throw failed('a read gave another resource');
    return root;
  }

  /** The resources of that type on all pages. */
  search(resourceType: string, searchParams: Record<string, string>): Promise<Element[]> {
    return this.allPages(resourceType, searchParams).catch((error: unknown) => {
      throw error instanceof Unreadable ? failed(error.message) : error;
    });
  }

  private async allPages(resourceType: string, searchParams: Record<string, string>): Promise<Element[]> {
    const found: Element[] = [];
    let page = rootOf(await this.client.search({ resourceType, searchParams }));
    for (let count = 1; count <= MAX_PAGES; count++) {
      if (page?.resourceType !== 'Bundle') throw failed(`a search on ${resourceType} gave no Bundle`);
      learnBase(page, `/${resourceType}`, this.addresses);
      found.push(...page.resources().filter((resource) => resource.resourceType === resourceType));
      const next = nextPage(page, this.addresses);
      if (next === undefined) return found;
      page = rootOf(await this.client.request(next));
    }
    throw failed(`a search on ${resourceType} has more than ${MAX_PAGES} pages`);
  }

  private async get(url: string): Promise<FhirResource> {
    try {
      const path = /^[/?]/.test(url) ? url : `/${url}`;
      const { status, headers, body } = await this.endpoint.send({
        method: 'GET',
        path,
        headers: HEADERS,
        maxBytes: MAX_BYTES,
        repeatable: true,
      });
      if (status === 404 || status === 410) return { resourceType: 'OperationOutcome' };
      const { format } = readContentType(headers['content-type']);
      if (status !== 200 || !format) throw new Error(`status ${status} with${format ? '' : 'out'} a FHIR body`);
      const { root } = readDocument(body, format);
      return { resourceType: root.resourceType ?? '', root };
    } catch (error) {
      throw failed(`${this.endpoint.name}: ${messageOf(error)}`);
    }
  }
}

function rootOf(answer: FhirResource): Element | undefined {
  return answer.root as Element | undefined;
}

function failed(reason: string): Refusal {
  return new Refusal('lookup_unavailable', { reason });
}
