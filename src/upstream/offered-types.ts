// Servers refuse the search of a type that they do not have in many ways. Their CapabilityStatement says which they have.

import { valueAt, valuesAt } from '../fhir/document/document.js';
import { copy } from '../text.js';
import type { ServerAccess } from './call.js';
import type { FhirServer } from './fhir-server.js';
import { lookUpPages, lookUpStatement, refusedWith, type Search, unlessRefused } from './lookup.js';

const KEPT_MS = 300_000;
/** Matches no resource. */
export const NO_ID = 'fhir-pep-check';
const known = new WeakMap<FhirServer, { readonly types: ReadonlySet<string>; readonly until: number }>();

/**
 * Whether a search that the server refused would have found nothing, as it does not have that type. With `mayLack`, a
 * search that it has never offered counts as that too. For a type that it lists, only a few statuses say so.
 */
export async function isNotOffered(
  access: ServerAccess,
  type: string,
  error: unknown,
  mayLack = false,
): Promise<boolean> {
  const status = refusedWith(error);
  if (access.server.typesSearched.has(type)) return false;
  if (mayLack && [400, 405, 501].includes(status)) return true;
  const offered = await offeredTypes(access);
  // Without a statement, the refusal may be a gateway's while the server is away.
  return !!offered && (offered.size > 0 ? !offered.has(type) : mayLack || status === 404);
}

/** For a read that the server refused: it has no such resource if it answered 404, and lists other types only. */
export async function unlessListed(access: ServerAccess, type: string, error: unknown): Promise<undefined> {
  const offered = refusedWith(error) === 404 ? await offeredTypes(access) : undefined;
  if (!offered?.size || offered.has(type)) throw error;
  return undefined;
}

/** Asks the server which base it gives for itself. Its statement may say so, or else the links of a search. */
export async function learnOwnBase(access: ServerAccess): Promise<void> {
  const { server } = access;
  if (server.addresses.hasSeenOwn || server.isAskedForBase) return;
  const isUp = (await offeredTypes(access)) !== undefined;
  const searches: Search[] = [
    { type: 'Patient', params: { _id: NO_ID } },
    { type: 'Condition', params: { patient: `Patient/${NO_ID}` } },
  ];
  for (const search of searches)
    if (!server.addresses.hasSeenOwn) await lookUpPages(access, search, () => undefined).catch(unlessRefused);
  server.isAskedForBase = isUp;
}

/** Empty when the server lists none, and undefined when it gives no statement. */
async function offeredTypes(access: ServerAccess): Promise<ReadonlySet<string> | undefined> {
  const kept = known.get(access.server);
  if (kept && performance.now() < kept.until) return kept.types;
  const statement = await lookUpStatement(access);
  if (!statement) return undefined;
  access.server.addresses.learn(valueAt(statement, 'implementation.url'), ['']);
  const types = new Set(valuesAt(statement, 'rest.resource.type').map(copy));
  known.set(access.server, { types, until: performance.now() + KEPT_MS });
  return types;
}
