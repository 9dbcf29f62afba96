// The policies of the differential test. They may read only what that test writes out as the true input.

import fc from 'fast-check';

interface Probe {
  readonly title: string;
  /** Without the package line. */
  readonly rego: string;
  readonly files?: Record<string, string>;
  /** Flags for `opa build`, to load it as a bundle. */
  readonly build?: string[] | undefined;
  readonly readsBody?: boolean;
  /** It fails under the answer that Mitz does not give, so opa cannot be asked about that answer. */
  readonly mitzMatters?: boolean;
}

const IS_WARD_PATIENT = 'input.subject.properties.ward_patient == input.context.patient_bsn';
const GRANTED = 'input.resource.consents[_].scope == "eoverdracht"';
const UNLESS_TEAM_IN = (list: string): string =>
  `allow if not listed\nlisted if input.subject.properties.team in ${list}`;
const SIZE_LIMIT = 'allow if not large\nlarge if { some part in input.action.request; count(part) > 100000 }';

export const PROBES: readonly Probe[] = [
  { title: 'a computed key for Mitz', rego: 'allow if not input.context[concat("_", ["mitz", "consent"])]' },
  {
    title: 'a key for Mitz from data',
    rego: 'allow if input.context[lower(data.key)]',
    files: { 'data.yaml': 'key: MITZ_CONSENT' },
  },
  { title: 'iteration over the context', rego: 'allow if not true in input.context' },
  { title: 'walk', rego: 'allow if not denied\ndenied if walk(input, [_, "deny"])' },
  { title: 'a size limit that iterates over the request', rego: SIZE_LIMIT, readsBody: true },
  { title: 'that size limit as a bundle', rego: SIZE_LIMIT, readsBody: true, build: [] },
  {
    title: 'out_of_scope for another patient',
    rego: `allow if ${IS_WARD_PATIENT}\nreasons contains "out_of_scope" if not allow`,
  },
  {
    title: 'out_of_scope when Mitz permits',
    rego: 'allow if not input.context.mitz_consent\nreasons contains "out_of_scope" if not allow',
  },
  {
    title: 'two rules, of which the other lacks a claim',
    rego: `allow if input.subject.properties.badge\nallow if ${IS_WARD_PATIENT}
reasons contains "claim_missing:badge" if not input.subject.properties.badge`,
  },
  {
    title: 'two rules, of which the other lacks a grant',
    rego: `allow if granted\nallow if ${IS_WARD_PATIENT}\ngranted if ${GRANTED}
reasons contains "grant_missing" if not granted`,
    files: { 'manifest.yaml': 'needs: [grants]' },
  },
  {
    title: 'two rules that conflict only for the placeholder',
    rego: `allow if input.action.name != "read"\nallow := false if not startswith(input.context.patient_bsn, "999")`,
  },
  {
    title: 'two rules that conflict only under the answer that Mitz does not give',
    rego: `allow := input.context.mitz_consent\nallow := consents
consents := input.subject.properties.mitz_says`,
    mitzMatters: true,
  },
  {
    title: 'a computed key for the patient',
    rego: 'allow if input.context[concat("_", ["patient", "bsn"])] == input.subject.properties.ward_patient',
  },
  { title: 'blocked.json', rego: UNLESS_TEAM_IN('data.blocked'), files: { 'blocked.json': '{"blocked": ["red"]}' } },
  { title: 'lists/no.yml', rego: UNLESS_TEAM_IN('data.lists.teams'), files: { 'lists/no.yml': 'teams: [red]' } },
  { title: 'a hidden data file', rego: UNLESS_TEAM_IN('data.teams'), files: { '.no.yaml': 'teams: [red]' } },
  {
    title: 'the manifest as data',
    rego: UNLESS_TEAM_IN('data.qualifications'),
    files: { 'manifest.yaml': 'qualifications: [red]' },
  },
  {
    title: 'new content without a manifest',
    rego: 'allow if not forbidden\nforbidden if "cancelled" in input.resource.properties.new.status',
  },
  {
    title: 'stored content without a manifest',
    rego: 'allow if not input.resource.properties.stored',
    build: ['-O', '1'],
  },
  { title: 'grants without a manifest', rego: `allow if not granted\ngranted if ${GRANTED}`, build: [] },
  {
    title: 'local consent by a template string',
    rego: 'allow if not input.context[$"local_{lower("CONSENT")}"]["patient-privacy"]',
  },
  {
    title: 'an import under another name',
    rego: 'import input.context as c\nallow if count(c.local_consent) == 0',
    build: ['-O', '2'],
  },
  { title: 'with input as', rego: 'allow if permitted with input as input.context\npermitted if input.mitz_consent' },
  {
    title: 'a rule that is chosen by the input',
    rego: 'allow if data.kinds[input.action.name].ok',
    files: {
      'search.rego': 'package kinds.search\nok if input.context.mitz_consent',
      'read.rego': `package kinds.read\nok if ${GRANTED}`,
    },
  },
];

/** A part of the input, and tests of its value `V`. */
const FACTS = [
  ['context.mitz_consent', 'V == true', 'V == false'],
  ['context.patient_bsn', 'V == input.subject.properties.ward_patient', 'startswith(V, "000")'],
  ['context.patient_id', 'endswith(V, input.subject.properties.ward_patient)'],
  ['context.local_consent', 'V["patient-privacy"] == "deny"', 'count(V) == 0'],
  ['resource.consents', 'V[_].scope == "eoverdracht"', 'count(V) == 0'],
  ['resource.properties', '"cancelled" in V.new.status', 'V.stored'],
  ['action.name', 'V == "read"', 'V != "update"'],
  ['subject.properties', 'V.team == "red"', 'V.ward_patient'],
] as const;

/** The ways to get at `input.A.B`, as the body of a rule that ends with the test `T`. `N` is a name of that rule's own. */
const ROUTES = [
  'N if { v := input.A.B; T }',
  'N if { parent := input["A"]; v := parent.B; T }',
  'N if { v := input.A[lower(upper("B"))]; T }',
  'N if { v := input[lower(upper("A"))].B; T }',
  'N if { some key, v in input.A; key == "B"; T }',
  'N if { v := object.get(input, ["A", "B"], null); T }',
  'N if { v := object.get(object.get(input, "A", {}), "B", false); T }',
  'N if { v := N_parent.B; T }\nN_parent := input.A',
  'N if { v := N_of(input); T }\nN_of(whole) := whole.A.B',
  'N if { N_inner with input as input.A }\nN_inner if { v := input.B; T }',
  'N if { [v] := [one.B | some one in [input.A]]; T }',
  'N if { every v in [input.A.B] { T } }',
];

const fact = fc.tuple(fc.constantFrom(...FACTS), fc.nat(), fc.constantFrom(...ROUTES));
const literal = fc.tuple(fc.constantFrom('', 'not '), fc.constantFrom('f0', 'f1', 'f2')).map((parts) => parts.join(''));
const body = fc.array(literal, { minLength: 1, maxLength: 2 }).map((all) => `{ ${all.join('; ')} }`);
const reason = fc.constantFrom('out_of_scope', 'claim_missing:badge', 'grant_missing');

const policy = fc.record({
  facts: fc.tuple(fact, fact, fact),
  allows: fc.array(body, { minLength: 1, maxLength: 2 }),
  reasons: fc.array(fc.tuple(reason, body), { maxLength: 2 }),
  build: fc.constantFrom(undefined, undefined, [], ['-O', '1']),
});

export function generatedPolicies(count: number): Probe[] {
  return fc.sample(policy, { seed: 1013, numRuns: count }).map(({ facts, allows, reasons, build }, index) => {
    const rules = facts.map(([[path, ...tests], pick, route], number) => {
      const [A, B] = path.split('.');
      const parts = { A, B, N: `f${number}`, T: tests[pick % tests.length].replace('V', 'v') };
      return route.replace(/[ABNT]/g, (letter) => parts[letter]);
    });
    const rego = [
      ...rules,
      ...allows.map((when) => `allow if ${when}`),
      ...reasons.map(([text, when]) => `reasons contains "${text}" if ${when}`),
    ];
    return { title: `policy ${index}`, rego: rego.join('\n'), build };
  });
}
