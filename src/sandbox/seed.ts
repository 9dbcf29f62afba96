import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { Endpoint, type Reply } from '../net/endpoint.js';
import { messageOf } from '../refusal.js';
import { BSN_SYSTEM, PATIENTS, RECORDS } from './patients.js';

const WAIT_SECONDS = 600;
const FHIR_JSON = 'application/fhir+json';

const searchset = z.object({
  resourceType: z.literal('Bundle'),
  type: z.literal('searchset'),
  total: z.number().default(0),
  link: z.array(z.object({ relation: z.string() })).default([]),
  entry: z.array(z.object({ resource: z.unknown() })).default([]),
});

const patient = z.object({
  id: z.string(),
  identifier: z.tuple([z.object({ system: z.literal(BSN_SYSTEM), value: z.string() })]),
});

function isOurs(resource: unknown): boolean {
  const { data } = patient.safeParse(resource);
  return PATIENTS.some(({ id, bsn }) => id === data?.id && bsn === data.identifier[0].value);
}

/** Puts the fictional patients into an R4 server that holds no others. */
export class Seeder {
  private readonly endpoint: Endpoint;

  constructor(private readonly url: string) {
    this.endpoint = new Endpoint('fhir', { url, timeout_seconds: 60 });
  }

  /** Waits for the server to start. Writes nothing, and rejects, when it holds a patient that is not ours. */
  async seed(): Promise<void> {
    await this.waitUntilUp();
    await this.assertOnlyFictional();
    const entry = RECORDS.map(({ resource }) => {
      const url = `${resource.resourceType}/${resource.id}`;
      return { fullUrl: `${this.url}/${url}`, resource, request: { method: 'PUT', url } };
    });
    const { status } = await this.call('', JSON.stringify({ resourceType: 'Bundle', type: 'transaction', entry }));
    if (status !== 200) throw new Error(`${this.url} refused the fictional patients (status ${status}). Is it R4?`);
  }

  async assertOnlyFictional(): Promise<void> {
    // One more than ours, so that any other patient shows on the first page.
    const { status, body } = await this.call(`/Patient?_count=${PATIENTS.length + 1}&_elements=identifier`);
    const found = status === 200 ? searchset.safeParse(parse(body)).data : undefined;
    if (!found) throw new Error(`cannot tell which patients ${this.url} holds (status ${status}). Is it a FHIR base?`);
    const more = found.total > found.entry.length || found.link.some(({ relation }) => relation === 'next');
    if (more || !found.entry.every(({ resource }) => isOurs(resource))) {
      throw new Error(`${this.url} holds patients that are not the sandbox's. Use a real issuer and Mitz with it.`);
    }
  }

  private async waitUntilUp(): Promise<void> {
    const deadline = Date.now() + WAIT_SECONDS * 1000;
    for (;;) {
      const failure = await this.call('/Patient?_summary=count').then(
        ({ status }) => (status >= 500 ? `status ${status}` : undefined),
        messageOf,
      );
      if (failure === undefined) return;
      if (Date.now() > deadline) throw new Error(`${this.url} did not start within ${WAIT_SECONDS} s: ${failure}`);
      await sleep(1000);
    }
  }

  private call(path: string, body?: string): Promise<Reply> {
    // HAPI answers a repeated search from its cache unless told otherwise.
    const headers = { accept: FHIR_JSON, 'cache-control': 'no-cache', ...(body && { 'content-type': FHIR_JSON }) };
    const method = body ? 'POST' : 'GET';
    return this.endpoint.send({ method, path, headers, body, maxBytes: 1024 * 1024, repeatable: true });
  }
}

/** JSON's own error would quote the body, which may be a real patient's. */
function parse(body: Buffer): unknown {
  try {
    return JSON.parse(body.toString());
  } catch {
    return undefined;
  }
}
