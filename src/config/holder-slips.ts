// What is valid in a holder's file, and most likely not what its writer meant.

import { labelNamed } from '../fhir/consent/codes.js';
import { roleNamed } from '../policy/roles.js';
import type { Finding } from './exposure.js';
import type { HolderConfig } from './schema.js';

export function holderSlips({ ura, name, facility_type, policies, restrictions }: HolderConfig): Finding[] {
  const findings: Finding[] = [];
  const warn = (path: Finding['path'], cause: string, suggestion: string): void =>
    void findings.push({ path, cause, suggestion });
  if (ura === '00000000') warn(['ura'], 'is still the placeholder that init wrote', "Fill in your organisation's URA.");
  else if (!/^\d{8}$/.test(ura)) warn(['ura'], 'does not look like a URA', 'A URA has eight digits.');
  if (name === 'My organisation')
    warn(['name'], 'is still the placeholder that init wrote', "It heads a patient's overview, so fill in yours.");
  if (!/^[A-Z]\d$/.test(facility_type))
    warn(['facility_type'], 'does not look like a code', 'Z3 is a GP practice, and V6 a hospital.');
  if (!policies.some(({ mode }) => mode === 'allow')) warn(['policies'], 'allow nothing', 'Add one with mode allow.');
  restrictions?.labels.forEach((label, index) => {
    const code = labelNamed(label);
    if (code && code !== label)
      warn(
        ['restrictions', 'labels', index],
        `${label} does not withhold what is labelled ${code}`,
        `Keep it only if your server uses that code. Write ${code}.`,
      );
  });
  restrictions?.emergency_roles.forEach((role, index) => {
    const code = roleNamed(role);
    if (code === role) return;
    const suggestion = code ? `Write "${code}".` : 'Write a code such as "01.015", which is a general practitioner.';
    warn(
      ['restrictions', 'emergency_roles', index],
      `${role} is no UZI role code, so a token is unlikely to have it`,
      suggestion,
    );
  });
  return findings;
}

/** Said by `check` and at start-up. It is a choice that a holder may make, and so no slip. */
export function restrictionsOff({ restrictions }: HolderConfig): string | undefined {
  if (restrictions?.consents) return undefined;
  const what = restrictions?.labels.length ? 'Restrictions by Consent' : 'Restrictions';
  return `${what} are off, so what a patient withholds in a Consent is released. Set restrictions.consents: true.`;
}
