import { Authenticator } from '../auth/authenticate.js';
import type { HolderConfig, ProcessConfig } from '../config/schema.js';
import { Directory } from '../context/directory.js';
import { Mitz } from '../context/mitz/mitz.js';
import { Patients } from '../context/patients.js';
import type { RuleIndex } from '../context/rule-index.js';
import { createRuleIndex } from '../context/rule-index.js';
import { Addresses } from '../fhir/addresses.js';
import type { Types } from '../fhir/ownership/rules.js';
import type { Policy } from '../policy/policy.js';
import type { Store } from '../store/store.js';
import type { ServerAccess } from '../upstream/call.js';
import { FhirServer } from '../upstream/fhir-server.js';
import { learnOwnBase } from '../upstream/offered-types.js';

/** One data holder, with clients of its own, so that its dead dependency holds up no other holder. */
export interface Holder {
  /** Tells it apart from every other holder, and from itself before a reload. */
  readonly serial: number;
  readonly config: HolderConfig;
  readonly origin: string;
  /** Without a trailing slash; empty at the root. */
  readonly basePath: string;
  readonly types: Types;
  readonly addresses: Addresses;
  readonly policies: readonly Policy[];
  readonly authenticator: Authenticator;
  readonly fhirServer: FhirServer;
  /** Where the proxy looks up Consents and Patients for itself. Each is `fhirServer`, unless the file names another. */
  readonly consentServer: FhirServer;
  readonly patientServer: FhirServer;
  readonly patients: Pick<Patients, 'peek' | 'find' | 'personOf'>;
  readonly index: RuleIndex;
  readonly mitz: Pick<Mitz, 'ask' | 'probes'> | undefined;
  readonly directory: Directory | undefined;
}

let created = 0;

export function createHolder(
  config: HolderConfig,
  policies: readonly Policy[],
  process: ProcessConfig,
  store: Store,
): Holder {
  const { origin, pathname } = new URL(config.public_url);
  const addresses = new Addresses(config.public_url, config.fhir.url, config.fhir.advertised_urls);
  const fhirServer = new FhirServer('fhir', config.fhir, config.fhir.version, addresses);
  const at = (server: FhirServer): ServerAccess => ({ server, limits: process.limits, tracing: {} });
  const second = (name: 'consents' | 'patients'): FhirServer => {
    const settings = config[name];
    if (!settings) return fhirServer;
    const seconds = [config.consents, config.patients].flatMap((one) => (one ? [one.url, ...one.advertised_urls] : []));
    const bases = new Addresses(config.public_url, settings.url, [...new Set([...seconds, ...addresses.all])]);
    addresses.followers.push(bases);
    const server = new FhirServer(name, settings, settings.version ?? config.fhir.version, bases);
    // What it holds may refer to the guarded server by a base that only that server can tell.
    server.prepare = () => learnOwnBase(at(fhirServer));
    return server;
  };
  const [consentServer, patientServer] = [second('consents'), second('patients')];
  return {
    serial: created++,
    config,
    origin,
    basePath: pathname.replace(/\/$/, ''),
    types: fhirServer.types,
    addresses,
    policies,
    authenticator: new Authenticator(config, process.client_certificates, store),
    fhirServer,
    consentServer,
    patientServer,
    patients: new Patients(at(patientServer), config.fhir.lookup_cache_seconds),
    index: createRuleIndex(at(consentServer), at(fhirServer), config.fhir.lookup_cache_seconds),
    mitz: config.mitz && new Mitz(config),
    directory: config.directory && new Directory(config.directory, process.limits),
  };
}

export function serversOf({ fhirServer, consentServer, patientServer, directory }: Holder): FhirServer[] {
  return [...new Set([fhirServer, consentServer, patientServer, directory?.endpoint ?? fhirServer])];
}

/** Selects the holder by the longest base path, and by host where paths are equal. */
export class Holders {
  private readonly byPath = new Map<string, Map<string, Holder>>();
  private readonly longestPath: number;

  constructor(readonly all: readonly Holder[]) {
    for (const holder of all) {
      const byHost = this.byPath.get(holder.basePath) ?? new Map<string, Holder>();
      this.byPath.set(holder.basePath, byHost.set(new URL(holder.origin).host, holder));
    }
    this.longestPath = all.reduce((longest, { basePath }) => Math.max(longest, basePath.length), 0);
  }

  find(path: string, host = ''): Holder | undefined {
    let end = path.length > this.longestPath ? path.lastIndexOf('/', this.longestPath) : path.length;
    for (; end >= 0; end = end === 0 ? -1 : path.lastIndexOf('/', end - 1)) {
      const byHost = this.byPath.get(path.slice(0, end));
      const name = host.toLowerCase();
      const holder =
        byHost?.size === 1
          ? byHost.values().next().value
          : (byHost?.get(name) ?? byHost?.get(name.replace(/:\d+$/, '')));
      if (holder) return holder;
    }
    return undefined;
  }
}
