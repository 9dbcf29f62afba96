// Random records and Consents, asked for by every route. The model says what may be seen, without the proxy's code.

import assert from 'node:assert/strict';
import fc from 'fast-check';
import {
  actor,
  asStu3,
  consent,
  data,
  deny,
  forCaller,
  labelled,
  labels,
  organization,
  permit,
  ref,
} from './consents.js';
import { entriesOf, LOOSEST } from './pep.js';
import { observation, patient } from './records.js';

export const RESTRICTED_HOLDER = { policies: [LOOSEST], restrictions: { consents: true, labels: ['V'] } };

const upTo = (max) => fc.integer({ min: 0, max });
const measurement = fc.record({
  label: fc.constantFrom('N', 'N', 'R', 'V'),
  year: upTo(2),
  visit: upTo(1),
  author: upTo(1),
  code: upTo(1),
  source: upTo(5),
});
const rule = fc.record({
  by: fc.constantFrom('instance', 'related', 'authoredby', 'period', 'label'),
  which: upTo(5),
  who: fc.constantFrom('anyone', 'anyone', 'caller', 'other'),
  isNested: fc.boolean(),
});
const world = fc.record({
  measurements: fc.array(measurement, { minLength: 6, maxLength: 6 }),
  rules: fc.array(rule, { maxLength: 3 }),
  pageSize: fc.integer({ min: 1, max: 4 }),
});

/** `store` puts resources at the server. `prefix` keeps this run's ids and BSNs apart from those of other tests. */
export async function assertRestrictionsHold(pep, store, { version, prefix, runs }) {
  let run = 0;
  let restrictedSeen = 0;
  const property = fc.asyncProperty(world, async ({ measurements, rules, pageSize }) => {
    const id = `r${prefix}-${++run}`;
    const isR4 = version === 'R4';
    const [obs, visit, doctor] = ['Observation', 'Encounter', 'Practitioner'].map(
      (type) => (n) => `${type}/${id}-${type[0]}${n}`,
    );
    const mark = (key) => `mark-${key.split('/')[1]}-`;
    const named = (key) => ref(key, mark(key));
    const resource = (key, more) => ({
      ...more,
      resourceType: key.split('/')[0],
      id: key.split('/')[1],
      implicitRules: `urn:${mark(key)}`,
    });

    const selector = ({ by, which }) =>
      ({
        instance: data('instance', obs(which)),
        related: data('related', visit(which % 2)),
        authoredby: data('authoredby', doctor(which % 2)),
        period: { dataPeriod: { start: `${2020 + (which % 3)}-01-01`, end: `${2020 + (which % 3)}-12-31` } },
        label: labels('R'),
      })[by];
    const consents = rules.map((one, index) => {
      const whom = { anyone: {}, caller: forCaller, other: { actor: [actor(organization('00000099'))] } }[one.who];
      const provision = { ...whom, ...selector(one) };
      const r4 = consent(`${id}-C${index}`, id, one.isNested ? permit({}, deny(provision)) : deny(provision));
      return resource(`Consent/${r4.id}`, isR4 ? r4 : asStu3(r4));
    });
    const denies = (test) => rules.some(({ by, which, who }) => who !== 'other' && test[by]?.(which));
    const hidden = new Set(consents.map((one) => `Consent/${one.id}`));
    const records = [
      patient(id, `9${prefix}${String(run).padStart(3, '0')}`),
      ...[0, 1].map((n) => resource(doctor(n), {})),
    ];
    for (const n of [0, 1]) {
      records.push(
        resource(visit(n), {
          status: 'finished',
          subject: ref(`Patient/${id}`),
          participant: [{ individual: ref(doctor(n)) }],
          period: { start: '2019-05-01', end: '2019-05-02' },
        }),
      );
      if (denies({ related: (which) => which % 2 === n, authoredby: (which) => which % 2 === n })) hidden.add(visit(n));
    }
    measurements.forEach(({ label, year, visit: v, author, code, source }, n) => {
      const from = named(obs(source));
      const links = isR4
        ? { encounter: named(visit(v)), derivedFrom: [from] }
        : { context: named(visit(v)), related: [{ target: from }] };
      const text = { status: 'generated', div: `<div xmlns="http://www.w3.org/1999/xhtml">${from.display}</div>` };
      const coded = { coding: [{ system: 'urn:code', code: `${code}` }] };
      const own = {
        ...labelled(label),
        text,
        code: coded,
        effectiveDateTime: `${2020 + year}-06-1${n}`,
        performer: [ref(doctor(author))],
        ...links,
      };
      records.push(
        resource(obs(n), observation('', id, own)),
        resource(`Provenance/${id}-V${n}`, { target: [ref(obs(n))] }),
      );
      const test = {
        instance: (which) => which === n,
        related: (which) => which % 2 === v,
        authoredby: (which) => which % 2 === author,
        period: (which) => which % 3 === year,
        label: () => label === 'R',
      };
      if (label === 'V' || denies(test)) hidden.add(obs(n)).add(`Provenance/${id}-V${n}`);
    });
    await store([...records, ...consents]);
    restrictedSeen += hidden.size;

    const assertSilent = ({ text }, path) => {
      for (const key of hidden) assert.ok(!text.includes(mark(key)), `${path} shows ${key}`);
      assert.doesNotMatch(text, /resources_withheld/, path);
    };
    const get = async (path) => {
      const response = await pep.get(path);
      assertSilent(response, path);
      return response;
    };
    const pagesOf = async (path) => {
      const { status, body, text } = await get(path);
      assert.equal(status, 200, `${path} ${text}`);
      const next = body.link?.find(({ relation }) => relation === 'next');
      return [body, ...(next ? await pagesOf(next.url) : [])];
    };
    const found = (pages, type) =>
      [...new Set(pages.flatMap(entriesOf))].filter((key) => key.startsWith(`${type}/`)).sort();
    const visible = measurements.map((_, n) => obs(n)).filter((key) => !hidden.has(key));
    const search = `/Observation?patient=${id}`;

    const pages = await pagesOf(`${search}&_count=${pageSize}&_total=accurate`);
    const sizes = Array.from({ length: Math.max(1, Math.ceil(visible.length / pageSize)) }, (_, page) =>
      Math.min(pageSize, visible.length - page * pageSize),
    );
    assert.deepEqual(
      [found(pages, 'Observation'), pages.map(({ entry = [] }) => entry.length), pages[0].total],
      [visible, sizes, visible.length],
    );
    assert.equal((await get(`${search}&_summary=count`)).body.total, visible.length);
    assert.deepEqual(found(await pagesOf(`${search}&_elements=status`), 'Observation'), visible);

    const wide = `${search}&_include=Observation:${isR4 ? 'encounter' : 'context'}&_revinclude=Provenance:target`;
    const included = await pagesOf(wide);
    const visits = [...new Set(measurements.flatMap((one, n) => (hidden.has(obs(n)) ? [] : visit(one.visit))))];
    assert.deepEqual(found(included, 'Encounter'), visits.filter((key) => !hidden.has(key)).sort());
    assert.equal(found(included, 'Provenance').length, visible.length);
    const xml = await get(`${wide}&_format=xml`);
    for (const key of visible) assert.ok(xml.text.includes(`urn:${mark(key)}`), key);

    const newest = [0, 1].flatMap(
      (code) =>
        measurements
          .map((one, n) => ({ ...one, key: obs(n) }))
          .filter((one) => one.code === code && !hidden.has(one.key))
          .sort((a, b) => a.year - b.year)
          .at(-1)?.key ?? [],
    );
    assert.deepEqual(found(await pagesOf(`/Observation/$lastn?patient=${id}`), 'Observation'), newest.sort());
    const everything = await pagesOf(`/Patient/${id}/$everything?_count=50`);
    assert.deepEqual([found(everything, 'Observation'), found(everything, 'Consent')], [visible, []]);
    assert.deepEqual(
      (await pagesOf(`/Consent?patient=${id}&_count=1`)).map(({ total, entry }) => [total, entry]),
      [[0, undefined]],
    );

    const reads = [obs(0), obs(1), visit(0), `Provenance/${id}-V2`].flatMap((key) =>
      [key, `${key}/_history/1`, `${key}/_history`].map((url) => ({ key, url })),
    );
    const entry = reads.map(({ url }) => ({ request: { method: 'GET', url } }));
    const batch = await pep.send('POST', '', { body: { resourceType: 'Bundle', type: 'batch', entry } });
    assertSilent(batch, 'a batch');
    assert.deepEqual(
      batch.body.entry.map(({ response }) => response.status.slice(0, 3)),
      reads.map(({ key }) => (hidden.has(key) ? '403' : '200')),
    );
    for (const key of [obs(2), obs(3)])
      assert.equal((await get(`/${key}?_format=xml`)).status, hidden.has(key) ? 403 : 200);
  });
  await fc.assert(property, { seed: 11, numRuns: runs, endOnFailure: true });
  assert.ok(restrictedSeen > runs);
}
