import type { ClientRequest } from 'node:http';
import { createRequire } from 'node:module';
import type { Stream } from 'node:stream';
import util from 'node:util';
import type HttpProxy from 'http-proxy';
import type { Lack } from '../config/sections/servers.js';
import type { Addresses } from '../fhir/addresses.js';
import type { Types } from '../fhir/ownership/rules.js';
import { TYPES } from '../fhir/ownership/rules.js';
import type { FhirVersion } from '../fhir/request/request.js';
import { type Call, Endpoint, type EndpointSettings, type Reply } from '../net/endpoint.js';
import { Refusal } from '../refusal.js';
import { createTokenSource, type OAuthSettings, type TokenSource } from './own-token.js';

/** http-proxy takes hold of `util._extend` as it loads, and Node 22 warns at each use of that. */
function loadHttpProxy(): typeof HttpProxy {
  const legacy = util as { _extend?: unknown };
  const original = legacy._extend;
  legacy._extend = Object.assign;
  try {
    return createRequire(import.meta.url)('http-proxy');
  } finally {
    legacy._extend = original;
  }
}

const httpProxy = loadHttpProxy();
const ignore = (): void => undefined;

export interface ServerSettings extends EndpointSettings {
  readonly oauth2?: OAuthSettings | undefined;
  readonly patient_search?: 'post' | 'get' | 'match';
  readonly lacks?: readonly Lack[];
}

/** A FHIR server. A client's request is forwarded by http-proxy; our own calls need no proxy. */
export class FhirServer extends Endpoint {
  readonly types: Types;
  /** A worker thread puts the main thread's in its place. */
  token: TokenSource | undefined;
  /** Awaited before each look-up. */
  prepare: (() => Promise<void>) | undefined;
  /** The types whose search the server has refused with `_count`, and answered without. */
  readonly typesWithoutCount = new Set<string>();
  /** The types whose search by patient the server has answered. A refusal of that is then no sign that it lacks it. */
  readonly typesSearched = new Set<string>();
  isAskedForBase = false;
  private proxy: HttpProxy | undefined;

  constructor(
    name: Endpoint['name'],
    override readonly settings: ServerSettings,
    readonly version: FhirVersion,
    readonly addresses: Addresses,
  ) {
    super(name, settings);
    this.types = TYPES[version];
    this.token = settings.oauth2 && createTokenSource(settings.oauth2, settings);
  }

  lacks(search: Lack): boolean {
    return this.settings.lacks?.includes(search) ?? false;
  }

  /** Whether a search can be sent as a form, which keeps it out of URLs. */
  get takesForms(): boolean {
    return (this.settings.patient_search ?? 'post') === 'post';
  }

  /** One that can search Patients by little else than a BSN is asked for them by reads. */
  get searchesPatientsById(): boolean {
    return this.takesForms && !this.lacks('patient-link');
  }

  override async send(call: Call): Promise<Reply> {
    const reply = await (this.token ? this.sendWithToken(call, this.token) : super.send(call));
    const isTelling = secretsIn(this.settings.headers).some(
      (secret) => (reply.status >= 400 || reply.body.includes('OperationOutcome')) && quotes(reply, secret),
    );
    return isTelling ? withoutBody(reply) : reply;
  }

  private async sendWithToken(call: Call, source: TokenSource, rejected?: string): Promise<Reply> {
    const token = await source(rejected);
    const reply = await super.send({ ...call, headers: { ...call.headers, authorization: `Bearer ${token}` } });
    if (reply.status === 401 && !rejected) {
      // Only by RFC 6750's `invalid_token` does a server say that it stopped at the token, and so made no write.
      if (call.repeatable || /\binvalid_token\b/.test(reply.headers['www-authenticate'] ?? ''))
        return this.sendWithToken(call, source, token);
      await source(token).catch(ignore);
    }
    return quotes(reply, token) ? withoutBody(reply) : reply;
  }

  protected override open(
    call: Call,
    url: string,
    headers: Record<string, string>,
    opened: (sent: ClientRequest) => void,
  ): void {
    const { client, method, body } = call;
    if (!client) return void super.open(call, url, headers, opened);
    const incoming = client.req;
    const original = { url: incoming.url, headers: incoming.headers };
    // http-proxy pipes `buffer` into the request that it has opened, in the place of the client's body.
    const buffer = { pipe: (sent: ClientRequest) => opened(sent.end(body)) } as unknown as Stream;
    // http-proxy copies the URL and every header, and has no option to leave them out. So it is shown the rebuilt ones,
    // as any middleware before it would do. Errors reach the caller through the request that is handed to `opened`.
    Object.assign(incoming, { url, headers });
    try {
      this.proxy ??= this.createProxy();
      this.proxy.web(incoming, client, { method, buffer }, ignore);
    } finally {
      Object.assign(incoming, original);
      // With these it would cut off a write whose client leaves. The call's signal ends a read.
      incoming.removeAllListeners('aborted').removeAllListeners('error').on('error', ignore);
    }
  }

  private createProxy(): HttpProxy {
    const { protocol, hostname, port } = this.target;
    const target = { protocol, hostname, port } as HttpProxy.ProxyTarget;
    // With selfHandleResponse it writes nothing to the client, so no byte leaves before it is judged.
    return httpProxy.createProxyServer({ target, agent: this.agent, toProxy: true, selfHandleResponse: true });
  }
}

/** A lack never switches a guard off. */
export function requireSearch(server: FhirServer, search: Lack): void {
  if (server.lacks(search))
    throw new Refusal('write_not_permitted', {
      detail: `To check it takes a search that the FHIR server lacks: ${search}.`,
    });
}

/** A server's message may quote the proxy's credentials, and is passed on to the caller. */
function withoutBody(reply: Reply): Reply {
  return { ...reply, body: Buffer.alloc(0) };
}

/** Without a scheme, such as `Bearer`. */
function secretsIn(headers: Readonly<Record<string, string>> = {}): string[] {
  return Object.entries(headers).flatMap(([name, value]) =>
    /auth|key|secret|token|password|cookie/i.test(name) ? value.replace(/^\w+ /, '') || [] : [],
  );
}

/** JSON and XML may escape all but a token's letters and digits. A short token could be any text in a patient's data. */
function quotes({ status, body }: Reply, token: string): boolean {
  const runs = token.match(/[A-Za-z0-9]+/g) ?? [];
  return runs.join('').length >= 16 ? runs.every((run) => body.includes(run)) : status >= 400 && body.includes(token);
}
