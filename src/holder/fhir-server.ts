import type { ClientRequest, IncomingMessage, ServerResponse } from 'node:http';
import { createRequire } from 'node:module';
import util from 'node:util';
import type HttpProxy from 'http-proxy';
import { type Call, Endpoint, type EndpointSettings } from '../net/endpoint.js';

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

/**
 * The holder's FHIR server. http-proxy is handed the request that we rebuilt, never the client's own, and writes
 * to no response: so it cannot copy a header or release a byte that was not judged.
 */
export class Upstream extends Endpoint {
  private readonly proxy: HttpProxy;

  constructor(settings: EndpointSettings) {
    super('fhir', settings);
    const { protocol, hostname, port } = this.target;
    const target = { protocol, hostname, port } as HttpProxy.ProxyTarget;
    this.proxy = httpProxy.createProxyServer({ target, agent: this.agent, toProxy: true, selfHandleResponse: true });
  }

  protected override open(
    method: string,
    url: string,
    headers: Record<string, string>,
    body: Call['body'],
  ): ClientRequest {
    let sent: ClientRequest | undefined;
    const pipe = (outgoing: ClientRequest): void => {
      sent = outgoing.end(body);
    };
    const rebuilt = { method, url, headers, socket: {}, on: ignore, pipe };
    // Errors reach the caller through the request that is returned.
    this.proxy.web(rebuilt as unknown as IncomingMessage, { finished: true } as ServerResponse, {}, ignore);
    return sent as ClientRequest;
  }
}
