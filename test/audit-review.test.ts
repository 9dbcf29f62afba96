import assert from 'node:assert/strict';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { listLog } from '../src/audit-tools/log/listing.js';
import { DistinctCount, hashOf } from '../src/audit-tools/review/bounded.js';
import { reviewPage } from '../src/audit-tools/review/page.js';
import { reviewOf } from '../src/audit-tools/review/review.js';
import { ANNA, access, BRAM, by, logOf, recordsIn, refused, site, writeChain } from './support/audit.js';
import { runCli } from './support/cli.js';
import { labelled } from './support/consents.js';
import { ordinaryDays } from './support/ordinary-days.js';
import { LOOSEST, startPep } from './support/pep.js';
import { A, B, findDirectives, observation, patient } from './support/records.js';

const operator = { user: 'fg', host: 'here' };
const review = (directory: string, period = {}) => reviewOf(listLog(directory), period, { by: operator });
const findings = async (events: object[], period = {}) => (await review(logOf(...events), period)).findings;
const kinds = async (events: object[], period = {}) => (await findings(events, period)).map(({ kind }) => kind);
const times = <T>(count: number, make: (n: number) => T) => Array.from({ length: count }, (_, n) => make(n));
const at = (time: string) => ({ time: `2026-03-${time}:00.000Z` });
const opens = (user: string, count: number, changes = {}, claims = {}) =>
  times(count, (n) => access(`${user}-${n}`, { ...by(user, claims), patient: { id: `${user}-${n}` }, ...changes }));
const colleagues = times(8, (n) => opens(`colleague-${n}`, 1)).flat();
const noConsent = { ...refused, mitz: [{ category: 'GGC002', purpose: 'TREAT', permit: false, cached: false }] };
const asking = (type: string) => ({ request: { method: 'GET', url: `/${type}`, interaction: 'search-type', type } });

test('an ordinary day gives no findings, and an ordinary month few', async () => {
  const directory = logOf(...ordinaryDays(30));
  const day = await review(directory, { from: '2026-03-18', to: '2026-03-18' });
  assert.ok(day.totals.deny > 10 && day.totals.users > 20, JSON.stringify(day.totals));
  assert.deepEqual(day.findings, []);
  assert.ok((await review(directory)).findings.length <= 3);
});

test('a user who opens 60 patients is found, also beside a second one, and the colleagues are not', async () => {
  const found = await findings([...colleagues, ...opens('curious', 60), ...opens('too', 50), ...opens('busy', 9)]);
  assert.deepEqual(
    found.map(({ kind, subject, count, peers }) => [kind, subject.subject_id, count, peers]),
    [
      ['many_patients', 'curious', 60, 1],
      ['many_patients', 'too', 50, 1],
    ],
  );
  assert.deepEqual(await kinds([...colleagues, ...opens('thorough', 60, { patient: ANNA })]), []);
});

test('peers are those with the same role, if there are enough of them', async () => {
  const pharmacists = (count: number) =>
    times(count, (n) => opens(`pharmacist-${n}`, 40, {}, { subject_role: ['17.000'] })).flat();
  const doctors = times(30, (n) => opens(`doctor-${n}`, 1)).flat();
  assert.deepEqual(await kinds([...doctors, ...pharmacists(4)]), []);
  assert.deepEqual(await kinds([...doctors, ...pharmacists(1)]), ['many_patients']);
});

test('an organisation is found that spreads its patients over users, or has no users', async () => {
  const others = times(4, (n) => opens(`user-${n}`, 2, {}, { subject_organization_id: `${n}` })).flat();
  const spread = times(40, (n) => opens(`one-of-many-${n}`, 1, {}, { subject_organization_id: '666' })).flat();
  const system = opens('system', 40, {}, { subject_id: undefined, subject_organization_id: '666' });
  for (const events of [spread, system]) {
    const found = await findings([...others, ...events]);
    assert.deepEqual(
      found.map(({ kind, subject, count }) => [kind, subject.subject_organization_id, subject.subject_id, count]),
      [['many_patients', '666', undefined, 40]],
    );
  }
});

test('many refusals are found, but the searches of one summary without consent count once', async () => {
  const summary = times(28, (n) => access('r', { ...noConsent, ...asking(`Type${n}`) }));
  assert.deepEqual(await kinds([...colleagues, ...summary]), []);
  for (const events of [
    opens('trying', 28, noConsent),
    times(28, () => access('r', noConsent)),
    times(28, (n) => access('r', { ...refused, ...asking(`Type${n}`) })),
  ]) {
    const found = await findings([...colleagues, ...events]);
    assert.deepEqual(
      found.map(({ kind, count }) => [kind, count]),
      [['many_refusals', 28]],
    );
  }
});

test('a refusal followed by access is found across replicas and across the start of the period', async () => {
  const directory = logOf(access('allowed', at('02T08:00')), access('again', at('02T08:01')));
  writeChain(directory, 'pep-b', [access('refused', { ...noConsent, patient: { bsn: ANNA.bsn }, ...at('01T20:00') })]);
  const [found, ...others] = (await review(directory, { from: '2026-03-02' })).findings;
  assert.deepEqual(
    [found.kind, found.refusal.request_id, found.request_ids, found.patient, others],
    ['refusal_then_access', 'refused', ['allowed'], ANNA, []],
  );
});

test('what only looks like a refusal followed by access is no finding', async () => {
  const [no, yes] = [access('no', refused), access('yes')];
  assert.deepEqual(await kinds([no, yes]), ['refusal_then_access']);
  assert.deepEqual(await kinds([yes, access('withdrawn', noConsent), yes]), ['refusal_then_access']);
  for (const events of [
    [yes, no],
    [yes, no, yes],
    [no, access('another patient', { patient: BRAM })],
    [no, access('another user', by('other'))],
    [no, access('days later', at('03T09:00'))],
    [access('a typing error', { ...refused, status: 400 }), yes],
    [access('one batch', { entries: [no, yes] })],
  ]) {
    assert.deepEqual(await kinds(events), [], events.map(({ request_id }) => request_id).join());
  }
});

test('two people on one account each have their own emergency', async () => {
  const emergency = (name) =>
    access(name, { purpose: 'ETREAT', emergency: true, ...by('desk', { subject_name: name }) });
  const found = await findings([emergency('A'), emergency('B')]);
  assert.deepEqual(
    found.map(({ subject }) => subject.subject_name),
    ['A', 'B'],
  );
});

test('a count in an emergency is shown as data that was opened', async (t) => {
  const restrictions = { labels: ['V'], emergency_roles: ['01.015'] };
  const records = [patient(A.id, A.bsn), observation('o', A.id, labelled('V'))];
  const pep = await startPep({ holder: { policies: [LOOSEST], restrictions }, records });
  t.after(pep.stop);
  const token = await pep.token({ purpose_of_use: 'ETREAT' });
  assert.equal((await pep.get('/Observation?patient=A&_summary=count', { token })).body.total, 1);
  const audit = async (...args) => (await runCli('audit', ...args, '--config', pep.config, '--language', 'en')).stdout;
  assert.match(await audit('review'), /Data opened<\/strong>: (?!nothing).*for the emergency.{0,20}1 \(/s);
  assert.doesNotMatch(await audit('export', '--bsn', A.bsn, '--format', 'html'), /No data seen/);
});

test('every emergency is listed with what it lifted, also a claimed, refused, batched or unanswered one', async () => {
  const lifted = [{ resource: 'Condition/c', by: 'Consent/x' }];
  const emergency = { purpose: 'ETREAT', emergency: true };
  const { findings: found, sample } = await review(
    logOf(
      access('first', { ...emergency, lifted }),
      access('second', { ...emergency, lifted }),
      access('refused', { ...emergency, ...noConsent, ...by('a') }),
      access('batch', { purpose: 'ETREAT', entries: [access('', { emergency: true, patient: BRAM })] }),
      access('crashed', { ...emergency, event: 'write', ...by('b') }),
      access('claimed', { purpose: 'ETREAT', ...by('c') }),
    ),
  );
  assert.deepEqual(
    found.map(({ kind, request_ids, patient, code, lifted }) => [kind, request_ids.join(), patient, code, lifted]),
    [
      ['emergency', 'first,second', ANNA, undefined, lifted],
      ['emergency', 'refused', ANNA, 'not_allowed', undefined],
      ['emergency', 'batch', BRAM, undefined, undefined],
      ['emergency', 'crashed', ANNA, undefined, undefined],
      ['emergency_claimed', 'claimed', ANNA, undefined, undefined],
    ],
  );
  assert.deepEqual(sample, []);
});

test('the page says what each emergency showed, also if that is nothing, and which patients it counts', async () => {
  const emergency = { purpose: 'ETREAT', emergency: true };
  const directory = logOf(
    access('lifted', { ...emergency, lifted: [{ resource: 'Condition/c', by: 'label V' }] }),
    access('plain', { ...emergency, ...by('a') }),
    access('refused', { ...emergency, ...refused, ...by('b'), patient: BRAM }),
  );
  const page = [...reviewPage(await review(directory), 'en')].join('');
  const shown = [...page.matchAll(/shown for the emergency: <bdi>(.*?)</g)].map(([, words]) => words);
  assert.deepEqual(shown, ['1 (complaints and diagnoses)', 'nothing']);
  assert.match(page, /Nothing released<\/strong> \(no access rule allows this\)/);
  assert.match(page, /<strong>1<\/strong> Patient records opened/);
});

test('an organisation is new if the log has a history in which it does not occur', async () => {
  const from = (ura: string, time: string) =>
    access(ura, { ...by('u', { subject_organization_id: ura }), ...at(time) });
  const events = [from('1', '01T09:00'), from('2', '02T09:00'), from('1', '02T10:00'), from('3', '20T09:00')];
  const named = async (period) => (await findings(events, period)).map((f) => f.subject.subject_organization_id);
  assert.deepEqual(await named({}), ['3']);
  assert.deepEqual(await named({ from: '2026-03-02', to: '2026-03-02' }), ['2']);
  assert.deepEqual(await named({ from: '2026-03-21' }), []);
});

test("withheld answers and the log's own events are listed, and a plain restart is not", async () => {
  const events = [
    { event: 'start', configuration: 'a' },
    access('part', { withheld: 2 }),
    access('part again', { withheld: 1 }),
    access('whole', { decision: 'error', status: 502, code: 'answer_withheld' }),
    access('restricted', { restricted: [{ resource: 'Condition/c', by: 'label V' }] }),
    { event: 'stop' },
    { event: 'start', configuration: 'a' },
    { event: 'reload', configuration: 'b' },
    { event: 'reload', configuration: 'b' },
    { event: 'start', configuration: 'c' },
    { event: 'reload_failed', cause: 'a typing error' },
    { event: 'export', patient: { bsn: ANNA.bsn }, by: operator },
    { event: 'recovery', cause: 'disk full' },
    { event: 'retire', file: 'old', by: operator },
  ];
  assert.equal(
    (await findings(events)).map(({ kind, count }) => `${kind} ${count}`).join(', '),
    'withheld 2, withheld 1, export 1, reload 2, reload 1, reload_failed 1, recovery 1, retire 1',
  );
  assert.deepEqual(await kinds(events, { to: '2026-02-28' }), []);
  assert.deepEqual(await kinds(events, { from: '2026-03-02' }), []);
});

test('the sample is the allowed accesses of the period with the lowest hashes', async () => {
  const inPeriod = [...opens('a', 100), ...opens('b', 100, refused)];
  const directory = logOf(...inPeriod, ...opens('later', 100, at('02T09:00')));
  const allowed = recordsIn(directory).slice(0, 100);
  const expected = allowed.map(({ hash }) => hash).sort();
  const { sample } = await review(directory, { to: '2026-03-01' });
  assert.deepEqual(sample.map(({ hash }) => hash).sort(), expected.slice(0, 25));
});

test('the sample has the lowest access of each user and patient, under whichever name the patient is known', async () => {
  const names = [ANNA, { id: ANNA.id }, { bsn: ANNA.bsn }];
  const summary = (user: string) => times(30, (n) => access(user, { ...by(user), patient: names[(n + 1) % 3] }));
  const directory = logOf(...times(10, (n) => summary(`${n}`)).flat(), access('bram', { ...by('0'), patient: BRAM }));
  const records = recordsIn(directory).sort((a, b) => (a.hash < b.hash ? 1 : -1));
  const lowest = new Map(records.map(({ request_id, hash }) => [request_id, hash]));
  const { sample } = await review(directory);
  assert.deepEqual(sample.map(({ hash }) => hash).sort(), [...lowest.values()].sort());
});

test('an emergency opened what left or was written, and not what was asked in vain', async () => {
  const emergency = { purpose: 'ETREAT', emergency: true };
  const found = await findings([
    access('empty', { ...emergency, ...asking('Flag'), released: [] }),
    access('found', { ...emergency, released: ['Condition/c', 'Condition/d/_history/2'] }),
    access('crashed', { ...emergency, ...asking('Task'), event: 'write', released: undefined }),
    access('nothing', { ...emergency, ...by('a'), released: [] }),
  ]);
  assert.deepEqual(
    found.map(({ opened }) => opened),
    [['Condition', 'Task'], undefined],
  );
});

test('patients are counted exactly up to 1,024, and closely beyond that', () => {
  for (const size of [0, 1, 1024, 1025, 5000, 200_000]) {
    const distinct = new DistinctCount();
    for (let n = 0; n < 2 * size; n++) distinct.add(hashOf(`00000666/patient-${n % size}`));
    assert.ok(Math.abs(distinct.count - size) <= (size > 1024 ? 0.08 * size : 0), `${distinct.count} for ${size}`);
    assert.ok(JSON.stringify(distinct).length < 12_000);
  }
});

test('a write counts once, in the period of its answer', async () => {
  const directory = logOf(access('w', { event: 'write', ...at('01T22:59') }), access('w', at('01T23:00')));
  const allowed = async (period) => (await review(directory, period)).totals.allow;
  assert.deepEqual([await allowed({ to: '2026-03-01' }), await allowed({ from: '2026-03-02' })], [0, 1]);
});

test('a list that is full says how much it leaves out', async () => {
  const result = await review(logOf(...times(5002, () => ({ event: 'export', by: operator }))));
  assert.deepEqual([result.findings.length, result.omitted], [5000, { export: 2 }]);
  assert.match([...reviewPage(result, 'en')].join(''), /Not shown: 2\./);
});

test('the command works from the folder alone, records itself, and fails for damage or a lost anchor', async () => {
  const { directory } = site();
  const [, newest] = writeChain(directory, 'pep-a', [access('a')], [access('b', { patient: BRAM })]);
  const run = (...args: string[]) => runCli('audit', 'review', '--directory', directory, ...args);
  const first = await run('--format', 'json', '--from', '2026-03-01');
  assert.equal(first.status, 0, first.stderr);
  const { log, sample } = JSON.parse(first.stdout);
  assert.equal(sample.length, 2);
  const [{ event, from, heads, thresholds, totals, by }] = recordsIn(directory);
  assert.deepEqual([event, from, heads, thresholds.sample, totals.allow], ['review', '2026-03-01', log.heads, 25, 2]);
  assert.ok(by.host);

  fs.rmSync(newest);
  const second = await run('--language', 'en', '--head', ...log.heads);
  assert.equal(second.status, 1);
  assert.match(
    second.stdout,
    /may be incomplete.*Damage to the log \(1\).*no longer in the log.*<svg.*Earlier review/s,
  );
  const bad = await run('--from', '1-3-2026');
  assert.deepEqual([bad.status, bad.stdout, recordsIn(directory).length], [1, '', 3]);
});

test("a running proxy's own records show a refusal followed by access, and a reload", async (t) => {
  const pep = await startPep();
  t.after(pep.stop);
  const no = await pep.get(findDirectives(B.id));
  pep.mitz.decide = () => 'Permit';
  await pep.service.reload();
  const yes = await pep.get(findDirectives(B.id));
  const [access, reload, ...others] = (await review(join(pep.folder, 'audit'))).findings;
  assert.deepEqual(
    [access.refusal.request_id, access.request_ids, access.patient.bsn, reload.kind, others],
    [no.headers['x-request-id'], [yes.headers['x-request-id']], B.bsn, 'reload', []],
  );
});
