import { type Config, loadConfig } from './config/load.js';
import { loadPolicies } from './config/policies.js';
import type { Store } from './context/store.js';
import type { Policy } from './policy/policy.js';
import { createHolder, Holders } from './proxy/holder.js';
import { PageLinks } from './proxy/page-links.js';
import type { Runtime } from './proxy/pipeline.js';

export interface Loaded extends Config {
  readonly policies: readonly Policy[][];
}

/** Reads and checks all files, without touching the network. Throws ConfigError. */
export async function loadAll(file: string): Promise<Loaded> {
  const config = loadConfig(file);
  return { ...config, policies: await loadPolicies(config.holders) };
}

export function createRuntime({ process: config, holders, policies }: Loaded, store: Store): Runtime {
  return {
    config,
    holders: new Holders(
      holders.map((holder, index) => createHolder(holder.config, policies[index] ?? [], config, store)),
    ),
    pageLinks: new PageLinks(config.page_links, store),
    store,
  };
}
