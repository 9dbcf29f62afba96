import { directive, findDirectives } from '../test/support/records.js';

export const ISSUER = 'https://nuts.example/oauth2/de-linde';

/** A search result as HAPI writes it. Ten Consents take 8 KB. */
export function consents(count, origin) {
  const entry = Array.from({ length: count }, (_, index) => {
    const { resourceType, id, ...rest } = directive(`directive-${index}`, 'p0');
    return {
      fullUrl: `${origin}/fhir/Consent/${id}`,
      resource: {
        resourceType,
        id,
        meta: {
          versionId: '1',
          lastUpdated: '2026-01-05T10:15:00.000+01:00',
          profile: ['http://nictiz.nl/fhir/StructureDefinition/nl-core-TreatmentDirective2'],
        },
        ...rest,
        dateTime: '2026-01-05',
        policyRule: { text: 'Wet op de geneeskundige behandelingsovereenkomst, artikel 450' },
        provision: {
          type: 'deny',
          code: [
            {
              coding: [
                {
                  system: 'http://snomed.info/sct',
                  code: '89666000',
                  display: 'Cardiopulmonale resuscitatie bij de patiënt',
                },
              ],
            },
          ],
        },
      },
      search: { mode: 'match' },
    };
  });
  return {
    resourceType: 'Bundle',
    type: 'searchset',
    total: count,
    link: [{ relation: 'self', url: `${origin}/fhir${findDirectives('p0').replaceAll('|', '%7C')}` }],
    entry,
  };
}
