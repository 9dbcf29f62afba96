// New resources that a caller might send, honest and forged, and the disguises that a server may see through otherwise.

import { asStu3, CALLER_URA, consent, data, grant, labels, organization, permit, ref } from '../support/consents.js';
import { HOLDER_URA } from '../support/pep.js';
import { BSN, directive } from '../support/records.js';
import type { Random } from './random.js';
import { type Json, typeOf } from './resource.js';

/** What a draft can refer to. `organizations` has the Organization of each URA. */
export type Surroundings = { keys: string[]; bsns: string[]; organizations: Record<string, string>; isStu3?: boolean };

export function draft({ pick, chance }: Random, { keys, bsns, organizations, isStu3 }: Surroundings): Json {
  const any = (type: RegExp) => pick(keys.filter((key) => type.test(key)));
  const patient = any(/^Patient/);
  const subject = chance(0.85) ? ref(patient) : { identifier: { system: BSN, value: pick(bsns) } };
  const target = any(/^(Observation|Condition|Composition)/);
  const party = (ura: string) =>
    pick([organization(ura), ref(organizations[ura]), { ...ref(organizations[ura]), ...organization(ura) }]);
  const inVersion = (resource: Json) => (isStu3 ? asStu3(resource) : resource);
  const task = (from: string, to: string, more = {}) => ({
    resourceType: 'Task',
    status: 'requested',
    intent: 'order',
    ...more,
    focus: ref(target),
    for: subject,
    requester: isStu3 ? { agent: { display: 'a doctor' }, onBehalfOf: party(from) } : party(from),
    owner: party(to),
  });
  const observation = { resourceType: 'Observation', status: 'final', code: { coding: [{ code: 'c0' }] }, subject };
  const privacy = [{ coding: [{ code: 'patient-privacy' }] }];
  const id = patient.split('/')[1];
  const { id: _, ...resource } = pick<() => Json>([
    () => observation,
    () => ({ ...observation, specimen: ref(any(/^Specimen/)) }),
    () => ({
      resourceType: 'DocumentReference',
      status: 'current',
      subject,
      content: [{ attachment: { url: pick([any(/^Binary/), 'https://other.example/a.pdf']) } }],
    }),
    () => ({ resourceType: 'Provenance', target: [ref(target)] }),
    () => ({ resourceType: 'Patient', identifier: [{ system: pick([BSN, 'urn:local']), value: pick(bsns) }] }),
    () => ({ resourceType: 'Patient', link: [{ other: ref(patient), type: 'replaces' }] }),
    () => (isStu3 ? { ...directive('', id), scope: undefined } : directive('', id)),
    () =>
      inVersion(
        consent('', id, permit({}, permit(pick([data('instance', target), labels('V')]))), undefined, {
          category: privacy,
        }),
      ),
    () => inVersion(grant('', id, 'eoverdracht', [target])),
    () => task(HOLDER_URA, CALLER_URA),
    () => task(CALLER_URA, pick([HOLDER_URA, CALLER_URA])),
    () => task(CALLER_URA, HOLDER_URA, { code: { coding: [{ code: 'pull-notification' }] } }),
  ])();
  return JSON.parse(JSON.stringify(resource));
}

/** Makes one element empty or repeats it with another value, or adds one that FHIR does not define there. */
export function disguise({ pick, chance }: Random, original: Json, { keys, bsns }: Surroundings): Json {
  const resource = structuredClone(original);
  const placesIn = (value: Json): [Json, string][] =>
    Object.entries(value)
      .filter(([name]) => !['resourceType', 'id', 'language', 'versionId', 'extension', 'data'].includes(name))
      .flatMap(([name, inner]) => [
        ...(Array.isArray(value) ? [] : [[value, name] as [Json, string]]),
        ...(typeof inner === 'object' && inner ? placesIn(inner) : []),
      ]);
  const other = (value: Json): Json => {
    if (Array.isArray(value)) return value.map(other);
    if (typeof value === 'object' && value)
      return Object.fromEntries(Object.entries(value).map(([name, one]) => [name, other(one)]));
    if (keys.includes(value)) return pick(keys.filter((key) => typeOf(key) === typeOf(value)));
    if (bsns.includes(value)) return pick(bsns);
    const swaps = {
      [HOLDER_URA]: CALLER_URA,
      [CALLER_URA]: HOLDER_URA,
      'urn:local': BSN,
      [BSN]: 'urn:local',
      treatment: 'patient-privacy',
      'patient-privacy': 'treatment',
      eoverdracht: 'treatment',
    };
    return swaps[value] ?? value;
  };
  const places = placesIn(resource);
  if (places.length === 0) return resource;
  const [parent, name] = pick(places);
  const value = parent[name];
  const twice = (second: Json) => (chance(0.5) ? [value, second] : [second, value]).flat();
  const empty = typeof value === 'string' ? '' : {};
  Object.assign(
    parent,
    pick([
      { [name]: pick([empty, empty, [], null]) },
      { [name]: twice(other(value)) },
      { [name]: twice(other(value)) },
      { [name]: twice(empty) },
      { [name]: typeof value === 'string' ? '\u001f' : { extension: [{ url: 'urn:a' }] } },
      { vendorField: pick(['a', other(value)]) },
      'url' in parent ? { reference: pick(keys) } : { vendorField: {} },
      parent === resource.requester ? { onBehalfOf: organization(CALLER_URA) } : { vendorField: '' },
    ]),
  );
  return resource;
}
