import type { RequestListener } from 'node:http';
import { messageOf } from '../refusal.js';
import { createIssuer } from './issuer.js';
import { listenerOf, text } from './listener.js';
import { createMitz } from './mitz.js';
import { CONSENTING_BSNS } from './patients.js';

/** Stand-ins answer under this path only. A configuration that names it is held to the sandbox's rules. */
export const SANDBOX_PATH = '/fhir-pep-sandbox';

interface Extras {
  readonly store?: RequestListener | undefined;
  /** The scope of a token for which no other is asked. */
  readonly scope?: string;
  /** What Mitz answers. By default no real patient has consent, whatever server is behind the proxy. */
  readonly permits?: (bsn: string) => boolean;
  /** Awaited before each token. When it rejects, none is issued. */
  readonly beforeToken?: (() => Promise<void>) | undefined;
}

/** The issuer, Mitz and perhaps a FHIR store, as one listener that the proxy reaches at `origin`. */
export async function createStandIns(origin: string, extras: Extras): Promise<RequestListener> {
  const { store, scope, beforeToken, permits = (bsn) => CONSENTING_BSNS.includes(bsn) } = extras;
  const issuer = await createIssuer(`${origin}${SANDBOX_PATH}/issuer`, scope);
  const mitz = createMitz(({ bsn }) => (permits(bsn) ? 'Permit' : 'Deny'));
  const refuse = (status: number, line: string): RequestListener => listenerOf(() => text(status, line));
  const token: RequestListener = (request, response) => {
    (beforeToken?.() ?? Promise.resolve()).then(
      () => issuer.listener(request, response),
      (error: unknown) => refuse(503, `No token: ${messageOf(error)}`)(request, response),
    );
  };
  const routes = new Map([
    [`${SANDBOX_PATH}/issuer/token`, token],
    [`${SANDBOX_PATH}/issuer/jwks.json`, issuer.listener],
    [`${SANDBOX_PATH}/issuer/introspect`, issuer.listener],
    [`${SANDBOX_PATH}/mitz/geslotenautorisatievraag/xacml3`, mitz],
  ]);
  const notFound = refuse(404, `Get a token at ${SANDBOX_PATH}/issuer/token.`);
  return (request, response) => {
    const [path = ''] = (request.url ?? '').split('?');
    const listener = path.startsWith(`${SANDBOX_PATH}/fhir/`) ? store : routes.get(path);
    (listener ?? notFound)(request, response);
  };
}

/** Resolves at Ctrl-C or when the process is told to end. */
export function interrupted(): Promise<void> {
  // The handlers stay: under `npm start` a Ctrl-C arrives twice, and the second must not cut the clean-up short.
  return new Promise((resolve) => {
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => resolve());
  });
}
