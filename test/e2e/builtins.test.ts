// Every built-in that we supply gives what `opa eval` gives, or fails the evaluation. It never gives something else.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, test } from 'node:test';
import opaWasm from '@open-policy-agent/opa-wasm';
import fc from 'fast-check';
import { unpackBundle } from '../../src/config/bundle.js';
import { compileRego } from '../../src/config/compile.js';
import { TEXT_BUILTINS } from '../../src/policy/builtins/text.js';
import { TIME_BUILTINS } from '../../src/policy/builtins/time.js';
import { WasmPolicy } from '../../src/policy/wasm.js';
import { tool } from './harness/tools.js';

const RUNS = Number(process.env.RUNS ?? 500);
const scratch = mkdtempSync(join(tmpdir(), 'builtins-'));
after(() => rmSync(scratch, { recursive: true }));

const pick = fc.constantFrom;
const mostly = (usual, rare) => fc.oneof({ weight: 8, arbitrary: usual }, { weight: 1, arbitrary: rare });
const joined = (...parts) => fc.tuple(...parts).map((all) => all.join(''));
const made = (pieces, maxLength = 6) => fc.array(pick(...pieces), { maxLength }).map((all) => all.join(''));
const digits = (min, max, width = 2) => fc.integer({ min, max }).map((n) => String(n).padStart(width, '0'));

const junk = pick(null, true, 7, 'x', [], {}, [1], 1.5);
const text = mostly(made([...'aab é😀"\\\n,:{]%+~*\'', '\uFEFF', '\u0000', '\ud800', '\\ud800']), junk);
const short = mostly(made([...'aab😀'], 2), junk);
const query = mostly(made([...'aab==&&+é', '%20', '%C3%A9', '%3d', '%2B', '__proto__'], 8), made([...'a=;%', '%FF']));
const plain = fc.letrec((tie) => ({
  value: fc.oneof({ maxDepth: 2 }, pick(1, 2, -10, 'a', 'é"', 'B', null, true), tie('array'), tie('object')),
  array: fc.array(tie('value'), { maxLength: 3 }),
  object: fc.dictionary(pick('a', 'b', 'Z'), tie('value'), { maxKeys: 3 }),
}));
const smalls = fc.array(pick(1, 2, 12), { maxLength: 4 });

// Nanoseconds travel as text, because our input passes through doubles. The days are those on which clocks change.
const nearChange = fc
  .tuple(
    pick('2026-03-29', '2026-10-25', '2026-03-08', '2026-11-01', '2024-02-29', '2026-01-31'),
    fc.integer({ min: -100, max: 100 }),
  )
  .map(([day, halves]) => BigInt(Date.parse(day) + halves * 1_800_000) * 1_000_000n);
const anyTime = mostly(fc.bigInt(0n, 2n ** 62n), fc.bigInt(-(2n ** 63n) - 5n, 2n ** 63n + 5n));
const nanos = fc.oneof(nearChange, anyTime).map(String);
const zone = mostly(
  pick('', 'UTC', 'Europe/Amsterdam', 'Europe/Amsterdam', 'America/New_York', 'Australia/Lord_Howe', 'America/Curacao'),
  pick('europe/amsterdam', 'Nowhere', '+01:00', 1, null),
);
const step = mostly(fc.integer({ min: -2, max: 2 }), fc.oneof(fc.integer({ min: -400, max: 400 }), junk));
const date = joined(mostly(digits(1900, 2100), digits(0, 9999, 4)), pick('-'), digits(1, 13), pick('-'), digits(1, 32));
const clock = joined(mostly(digits(0, 24), digits(0, 9, 1)), pick(':'), digits(0, 60), pick(':'), digits(0, 60));
const fraction = pick('', '', '', '.5', ',25', '.123456789', '.9999999999', '.');
const offset = mostly(pick('Z', '+01:00', '-09:30'), pick('z', '', '+24:60', '+25:00', '+01:61', '+0100', 'Z\n'));
const stamp = joined(date, mostly(pick('T'), pick('t', ' ')), clock, fraction, offset);
const layout = mostly(
  pick('', 'RFC3339', 'RFC3339Nano', '2006-01-02', '02-01-2006 15:04', '20060102150405', '15:04:05Z07:00'),
  made(['2006', '01', '02', '15', '05', '.999999999', 'Z07:00', 'Jan', ...'-:T 0']),
);
const laidOut = fc.oneof(
  fc.tuple(pick('RFC3339', 'RFC3339Nano'), stamp),
  fc.tuple(mostly(pick('2006-01-02'), layout), date),
  fc.tuple(pick('2006-01-02 15:04:05'), joined(date, pick(' ', '  ', ''), clock, fraction)),
  fc.tuple(
    pick('200601021504'),
    joined(date, clock).map((all) => all.replace(/\D/g, '').slice(0, -2)),
  ),
);
const amount = mostly(digits(0, 500, 1), pick('1.5', '.1', '2.', '.', '', '0.123456789012', '9223372036854775807'));
const term = joined(amount, mostly(pick(...'smhdwy', 'ms', 'us', 'ns'), pick('', 'x', 'H', 'µs', ' s')));
const duration = joined(pick('', '', '-', '+'), mostly(term, pick('0', '')), fc.oneof(pick(''), term));

const AT = '[to_number(a[0]), a[1]]';
const set = (list) => `{x | some x in ${list}}`;

/** A Rego expression over the list `a`, and what to put in that list. */
const CASES: [string, fc.Arbitrary<unknown[]>][] = [
  ...['urlquery.encode', 'base64url.encode_no_pad', 'hex.encode', 'crypto.sha256'].map((name) => [
    `${name}(a[0])`,
    fc.tuple(text),
  ]),
  ['hex.decode(a[0])', fc.tuple(mostly(made(['41', 'c3A9', '00', 'efbbbf']), made([...'4fg'])))],
  ['urlquery.decode(a[0])', fc.tuple(query)],
  ['urlquery.decode_object(a[0])', fc.tuple(query)],
  [
    'urlquery.encode_object(a[0])',
    fc.tuple(
      mostly(
        fc.dictionary(made([...'ab 😀\uFEFF'], 2), fc.oneof(text, fc.array(text, { maxLength: 2 })), { maxKeys: 3 }),
        junk,
      ),
    ),
  ],
  [`urlquery.encode_object({"k": ${set('a')}})`, fc.array(short, { maxLength: 3 })],
  ['indexof_n(a[0], a[1])', fc.tuple(text, short)],
  ['strings.count(a[0], a[1])', fc.tuple(text, short)],
  [
    'strings.any_prefix_match(a[0], a[1])',
    fc.tuple(fc.oneof(text, fc.array(text, { maxLength: 2 })), fc.oneof(short, fc.array(short, { maxLength: 2 }))),
  ],
  [`strings.any_suffix_match(a[0], ${set('a[1]')})`, fc.tuple(text, fc.array(short, { maxLength: 2 }))],
  ['sprintf("%v, %s: 100%%", a)', fc.tuple(plain.value, text)],
  [
    'sprintf(a[0], [a[1]])',
    fc.tuple(mostly(pick('%d', '%03d', '<%v>'), made([...'%%sdv5.'])), fc.integer({ min: -200, max: 2000 })),
  ],
  ['sprintf("%q", a)', fc.tuple(fc.oneof(plain.value, made([...'aé"\\\n\u00ad\u007f'], 2)))],
  [`sprintf("%v", [${set('a')}])`, fc.oneof(smalls, fc.array(pick('b', 'a', 'B', 'é')))],
  ['sprintf("%d", [to_number(a[0])])', fc.tuple(nanos)],
  [
    'object.subset(a[0], a[1])',
    fc.oneof(fc.tuple(plain.object, plain.object), fc.tuple(smalls, smalls), fc.tuple(plain.value, plain.value)),
  ],
  [`object.subset(a[0], ${set('a[1]')})`, fc.tuple(smalls, smalls)],
  [`object.subset({"k": ${set('a[0]')}}, {"k": ${set('a[1]')}})`, fc.tuple(smalls, smalls)],
  ['time.parse_rfc3339_ns(a[0])', fc.tuple(mostly(stamp, junk))],
  ['time.parse_ns(a[0], a[1])', laidOut],
  ['time.parse_duration_ns(a[0])', fc.tuple(duration)],
  ...['date', 'clock', 'weekday'].map((name) => [`time.${name}(${AT})`, fc.tuple(nanos, zone)]),
  ['time.clock(a[0] * 1e9)', fc.tuple(mostly(fc.integer(), junk))],
  ['time.format([to_number(a[0]), a[1], a[2]])', fc.tuple(nanos, zone, layout)],
  ['time.add_date(to_number(a[0]), a[1], a[2], a[3])', fc.tuple(nanos, step, step, step)],
  // OPA's type check takes a zone here only from a value whose type it cannot see.
  [`time.add_date(json.unmarshal(json.marshal(${AT})), 0, 0, a[2])`, fc.tuple(nanos, zone, step)],
  [`time.diff(${AT}, to_number(a[2]))`, fc.tuple(nanos, zone, nanos)],
  ['time.parse_rfc3339_ns(a[0]) + time.parse_duration_ns("1ns") - to_number(a[1])', fc.tuple(stamp, nanos)],
];

async function compile(rego: string) {
  const folder = mkdtempSync(join(scratch, 'policy-'));
  writeFileSync(join(folder, 'policy.rego'), `package p\n${rego}`);
  const bundle = await compileRego('p', folder, tool('opa'));
  const compiled = unpackBundle(bundle, folder);
  return { folder, wasm: compiled.wasm, policy: await WasmPolicy.load('p', compiled) };
}

for (const [expression, args] of CASES) {
  test(expression, async () => {
    // The answer goes back in as JSON text and is compared in Rego, so that no digit of it is lost.
    const { folder, policy } = await compile(`
      value(a) := ${expression}
      answers := [json.marshal([v | v := value(a)]) | some a in input]
      allow if [v | v := value(input.a)] == json.unmarshal(input.answer)`);
    const inputs = fc.sample(args, { seed: 7513, numRuns: RUNS });
    const flags = ['eval', '--format=raw', '--stdin-input', '--data', folder, 'data.p.answers'];
    const answers = JSON.parse(
      execFileSync(tool('opa'), flags, { input: JSON.stringify(inputs), maxBuffer: 1e8 }).toString(),
    );

    const agreed = inputs.flatMap((a, index) => {
      const answer = answers[index];
      try {
        assert.ok(policy.evaluate({ a, answer }).allow, `for ${JSON.stringify(a)} opa gives ${answer}`);
        return [answer];
      } catch (error) {
        if (error.code !== 'policy_failed') throw error;
        assert.match(error.notes.reason, /is not supported$/);
        return [];
      }
    });
    assert.ok(agreed.length > 0.7 * RUNS, `only ${agreed.length} evaluations gave an answer`);
    assert.ok(new Set(agreed.filter((answer) => answer !== '[]')).size > 1, 'the inputs are too alike');
  });
}

test('every built-in in the tables is compared', () => {
  for (const name of Object.keys({ ...TEXT_BUILTINS, ...TIME_BUILTINS })) {
    assert.ok(
      CASES.some(([expression]) => expression.includes(`${name}(`)),
      name,
    );
  }
});

test('time.now_ns is the clock, and stands still during an evaluation', async (t) => {
  const { policy } = await compile(
    'allow if [time.now_ns(), time.now_ns()] == [1797746918123000000, 1797746918123000000]',
  );
  let now = 1797746918123;
  t.mock.method(Date, 'now', () => now++);
  assert.equal(policy.evaluate({}).allow, true);
  assert.equal(policy.evaluate({}).allow, false);
});

test('built-ins that we cannot match are refused at load, by name', async () => {
  const rego = 'allow if [regex.split("a", input.x), yaml.marshal(input.x), rand.intn("a", 2)] == input.y';
  await assert.rejects(compile(rego), /cannot run: rand\.intn, regex\.split, yaml\.marshal$/);
});

// Once this fails, src/policy/builtins/host.ts can give way to the SDK's own custom built-ins.
test("the SDK's loadPolicy can give neither OPA's sprintf nor a time in nanoseconds", async () => {
  const cases = [
    ['sprintf("%v", [input.list]) == "[1, 2]"', { sprintf: () => '[1, 2]' }],
    ['time.parse_rfc3339_ns(input.time) % 10 == 1', { 'time.parse_rfc3339_ns': () => Number(1767225600000000001n) }],
  ];
  const input = { list: [1, 2], time: '2026-01-01T00:00:00.000000001Z' };
  for (const [condition, custom] of cases) {
    const { policy, wasm } = await compile(`default allow := false\nallow if ${condition}`);
    const sdk = await opaWasm.loadPolicy(wasm, {}, custom);
    assert.deepEqual([policy.evaluate(input).allow, sdk.evaluate(input)], [true, [{ result: false }]], condition);
  }
});
