// The patients and requests that the demo offers. All requests only read.

import type { Holder } from '../../holder/holder.js';
import { messageOf, Refusal } from '../../refusal.js';
import { guideRequests, PATIENTS } from '../patients.js';
import type { Setup } from './setup.js';

export interface DemoPatient {
  readonly id: string;
  readonly bsn: string;
  readonly label: string;
}

export interface Example {
  readonly label: string;
  /** The policies whose use case it is of. */
  readonly policies: readonly string[];
  readonly isAboutNoPatient?: true;
  path(patient: DemoPatient): string;
}

const SUMMARIES = ['bgz', 'bgz_msz'];
const EXAMPLES: readonly Example[] = [
  { label: 'Conditions', policies: SUMMARIES, path: ({ id }) => `/Condition?patient=${id}` },
  {
    label: 'The patient, by BSN',
    policies: ['pzp_gf', 'pzp_acp', ...SUMMARIES],
    path: (one) => guideRequests(one).patient,
  },
  { label: 'Treatment directives', policies: ['pzp_gf', 'pzp_acp'], path: (one) => guideRequests(one).directives },
  {
    label: 'Prescriptions',
    policies: ['mp9', 'medicatieoverdracht_gf'],
    path: ({ id }) => `/MedicationRequest?patient=${id}`,
  },
  {
    label: 'Documents',
    policies: ['documents'],
    path: ({ id }) => `/DocumentReference?patient=${id}&status=current`,
  },
  { label: 'The patient summary', policies: ['eps_summary'], path: ({ id }) => `/Patient/${id}/$summary` },
  {
    label: 'Organisations',
    policies: ['mcsd_query', 'mcsd_update'],
    isAboutNoPatient: true,
    path: () => '/Organization',
  },
];

/** No shipped policy allows this. */
export const WHOLE_RECORD: Example = {
  label: 'The whole record',
  policies: [],
  path: (one) => `${guideRequests(one).patient}&_revinclude=*`,
};

export function examplesFor({ policies }: Setup): Example[] {
  return EXAMPLES.filter((example) => example.policies.some((name) => policies.includes(name)));
}

/** At the user's own server, these are the permitted patients that it has. */
export async function patientsAt(holder: Holder, { server, permitted }: Setup): Promise<DemoPatient[]> {
  if (!server) return PATIENTS.map(({ id, bsn, given, family }) => ({ id, bsn, label: `${given} ${family}` }));
  const found: DemoPatient[] = [];
  for (const bsn of permitted) {
    try {
      const { id } = await holder.patients.find({ bsn });
      if (!id) throw new Error('your server has no Patient with this BSN as its identifier');
      found.push({ id, bsn, label: `BSN ${bsn}` });
    } catch (error) {
      const cause = (error instanceof Refusal && error.notes.reason) || messageOf(error);
      console.error(`Warning: requests about ${bsn} will be refused: ${cause}.`);
    }
  }
  return found;
}
