import { inForceAt, patientsNamedIn } from '../../context/rule-index.js';
import { dataNamedIn, mayGovernAccess } from '../../fhir/consent/provisions.js';
import { PRIVACY, scopesOf } from '../../fhir/consent/scopes.js';
import { type Element, valuesAt } from '../../fhir/document/document.js';
import { isBsn } from '../../fhir/identifiers.js';
import { ownerOf } from '../../fhir/ownership/owner-of.js';
import { isLocal, keyOf } from '../../fhir/references.js';
import type { ServerAccess } from '../../upstream/call.js';
import type { FhirServer } from '../../upstream/fhir-server.js';
import { lookUpPages } from '../../upstream/lookup.js';

/** Lists the active Consents, as `serve` will, and warns of each that will not count as its author meant. */
export function checkConsents(access: ServerAccess, ura: string): Promise<void> {
  const { server } = access;
  const warn = (consent: Element): void => {
    const problem =
      mayGovernAccess(consent, server.version) &&
      valuesAt(consent, 'status').includes('active') &&
      problemOf(consent, server);
    if (problem)
      console.error(`warning: ${ura} ${keyOf(consent)} ${problem}. Name the patient as Patient/id, or by BSN alone.`);
  };
  const search = { ...inForceAt(server, 'Consent'), maxPages: Number.POSITIVE_INFINITY };
  return lookUpPages(access, search, (page) => page.forEach(warn));
}

function problemOf(consent: Element, server: FhirServer): string | undefined {
  const { references, bsns } = patientsNamedIn(consent, 'patient', server.addresses);
  const owner = ownerOf(consent, server, []);
  // A grant may name only its resources, and is then found through those.
  const isGrant = !scopesOf(consent).includes(PRIVACY) && dataNamedIn(consent, server.addresses).length > 0;
  if (owner.kind === 'unnamed' && isGrant) return undefined;
  if (!references.some(isLocal) && !bsns.some(isBsn)) return 'names no patient of this server, so it is ignored';
  if (!references.every(isLocal)) return 'refers to a patient at another server, so only its BSN finds it';
  const isClear = owner.kind === 'patient' && bsns.every(isBsn);
  return isClear ? undefined : 'does not name one patient clearly, so its permits give nothing';
}
