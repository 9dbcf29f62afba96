// Which requests the overview puts in one row, and what it says of them.

import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { listLog } from '../src/audit-tools/log/listing.js';
import { html } from '../src/audit-tools/reports/formats/html.js';
import { overviewOf, type Selection } from '../src/audit-tools/reports/overview.js';
import { visitsOf } from '../src/audit-tools/reports/visits/grouping.js';
import { ANNA, access, all, BRAM, by, logOf, refused } from './support/audit.js';

const FOR_ANNA = { bsn: ANNA.bsn };
const OF_CALLER = { organization: '00000777' };
const minute = (n: number) => ({ time: new Date(Date.UTC(2026, 2, 1, 22, 50 + n)).toISOString() });
const at = (ura: string, name?: string, path = '') => ({ holder: { ura, public_url: `https://${ura}/${path}`, name } });
const doing = (interaction: string, type: string) => ({ request: { method: 'X', url: '/', interaction, type } });
const plain = (text: string): string =>
  text
    .replace(/<\/?(bdi|strong|a)\b[^>]*>/g, '')
    .replace(/(<[^>]+>|\s)+/g, ' ')
    .trim();
const parts = (page: string, pattern: RegExp): string[] => [...page.matchAll(pattern)].map(([part]) => plain(part));
const rowsOf = (page: string): string[] => parts(page, /<tr><td>.*?<\/tr>/gs);
const headingOf = (page: string): string => parts(page, /<h1>.*<\/h1>/g).join();

/** The request ids of each visit. */
async function grouped(events: object[], selection: Selection = FOR_ANNA): Promise<string[]> {
  const { rows, holders } = await overviewOf(listLog(logOf(...events)), selection);
  return (await all(visitsOf(rows, holders))).map(({ requests }) => requests.flatMap(({ ids }) => ids).join(''));
}

async function pageOf(directory: string, selection: Selection = FOR_ANNA): Promise<string> {
  return (await all(html(await overviewOf(listLog(directory), selection), 'en'))).join('');
}

test('a visit goes on past midnight and past a colleague, and ends after a pause or twelve hours', async () => {
  const events = [
    access('a', minute(0)),
    access('b', { ...minute(1), ...by('colleague') }),
    access('c', minute(30)),
    access('d', { ...minute(32), ...by('colleague') }),
    access('e', minute(61)),
  ];
  assert.deepEqual(await grouped(events), ['ac', 'b', 'd', 'e']);
  assert.match(rowsOf(await pageOf(logOf(...events)))[0], /^1 01-03-2026 23:50 to 02-03-2026 00:20 /);
  const polling = Array.from({ length: 50 }, (_, n) => access(`${n % 10}`, minute(20 * n)));
  assert.deepEqual(
    (await grouped(polling)).map(({ length }) => length),
    [37, 13],
  );
});

test('callers differ by organisation, by whom they act for, and without a user id by system and name', async () => {
  const system = (client_id: string, subject_name?: string) => by(undefined, { client_id, subject_name });
  const events = [
    access('a'),
    access('b', by('000012345', { subject_organization_id: '00000888' })),
    access('c', by('000012345', { delegation_registered_by: '9', delegation_role_code: '01.015' })),
    access('d', system('one')),
    access('e', system('two')),
    access('f', system('one', 'A. Bos')),
    access('g', system('one')),
    access('h', by('000012345', { client_id: 'other', subject_role: ['17.000'], subject_name: 'J. de Vries' })),
  ];
  assert.deepEqual(await grouped(events), ['ah', 'b', 'c', 'dg', 'e', 'f']);
  assert.match(rowsOf(await pageOf(logOf(...events)))[0], /de Vries.*general practitioner.*pharmacist/);
});

test('two people on one account each have a visit under their own name', async () => {
  const events = [
    access('a', by('desk', { subject_name: 'A. Bos' })),
    access('b', by('desk')),
    access('c', { ...by('desk', { subject_name: 'J. de Vries' }), emergency: true }),
    access('d', by('desk', { subject_name: 'A. Bos' })),
  ];
  assert.deepEqual(await grouped(events), ['abd', 'c']);
  const rows = rowsOf(await pageOf(logOf(...events))).filter((row) => /Emergency/.test(row));
  assert.deepEqual([...new Set(rows.map((row) => /Bos|de Vries/.exec(row)?.[0]))], ['de Vries']);
});

test("a caller's visit is about one patient, known by id, by BSN or by both", async () => {
  const events = [
    access('a', { patient: { id: ANNA.id } }),
    access('b', { patient: { id: BRAM.id } }),
    access('c'),
    access('d', { patient: { bsn: ANNA.bsn } }),
    access('e', { patient: { id: BRAM.id, bsn: ANNA.bsn }, ...refused }),
    access('f', { patient: undefined, ...refused }),
    access('g', { patient: undefined, entries: [access(''), access(''), access('', { patient: BRAM })] }),
    access('h', { patient: { id: ANNA.id, bsn: '999990019' } }),
    access('i', { patient: { id: BRAM.id }, ...at('00000666', undefined, 'other-server') }),
  ];
  assert.deepEqual(await grouped(events, OF_CALLER), ['acdge', 'bg', 'f', 'h', 'i']);
});

test('a row tells reading from writing, and what came of each', async () => {
  const nothing = { released: undefined };
  const [mixed, empty] = rowsOf(
    await pageOf(
      logOf(
        access('1', { ...doing('search-type', 'Flag'), released: [] }),
        access('2', { ...doing('operation', 'Patient'), released: ['Observation/o'] }),
        access('3', { ...doing('create', 'Communication'), released: ['Communication/c/_history/1'] }),
        access('4', { ...doing('patch', 'Task'), released: ['Task/t'] }),
        access('5', { ...doing('delete', 'Goal'), released: ['Goal/g'] }),
        access('6', { ...doing('update', 'List'), ...nothing, event: 'write' }),
        access('7', { ...doing('read', 'Condition'), ...nothing, status: 404 }),
        access('8', { ...doing('search-type', 'Flag'), released: [], ...by('other'), purpose: 'ETREAT' }),
      ),
    ),
  );
  assert.equal(
    mixed.slice(mixed.indexOf('Seen')),
    'Seen: measurements and results Added: messages Changed: transfer of care Deleted: goals and care plans ' +
      'Change sent, result unknown: lists Did not succeed: complaints and diagnoses',
  );
  assert.match(empty, /Emergency claimed No data seen Purpose: emergency treatment$/);
});

test("the heading names the patient's own providers, by their latest name or else by URA", async () => {
  const directory = logOf(
    access('a', at('1')),
    access('b', at('1', undefined, 'stu3')),
    access('c', at('2')),
    access('d', { ...at('1', 'Old name'), patient: BRAM }),
    access('e', { ...at('1', 'De Linde'), patient: BRAM }),
    access('f', { ...at('3', 'Not hers'), patient: BRAM }),
    access('g', { ...at('4', 'Nor this'), patient: BRAM }),
  );
  const page = await pageOf(directory);
  assert.equal(headingOf(page), 'De Linde and Care provider with URA 2');
  assert.deepEqual(
    rowsOf(page).map((row) => row.split('Record held by')[1]),
    [': De Linde', ' (URA): 2'],
  );
  assert.match(plain(await pageOf(directory, OF_CALLER)), /4 care providers.*De Linde, URA 2, Not hers, Nor this/);
  const stranger = { bsn: '999990019' };
  assert.equal(headingOf(await pageOf(directory, stranger)), 'Who asked for your records?');
  assert.equal(headingOf(await pageOf(directory, { ...stranger, holder: '1' })), 'De Linde');
  assert.equal(headingOf(await pageOf(logOf(access('a', at('1', 'De Linde'))), stranger)), 'De Linde');
});

test('thousands of visits all reach the table and the appendix, and the box at the top stays short', async () => {
  const events = Array.from({ length: 6000 }, (_, n) => access(`r${n}`, { ...by(`${n}`), ...refused }));
  const page = await pageOf(logOf(access('first', { emergency: true }), ...events));
  const [box] = parts(page, /<section class="attention">.*?<\/section>/gs);
  assert.match(box, /Emergency access: 1\..*\(no\. 1\) Refused: 6,000\..*\(no\. 6001\).*in the table: 5,976$/);
  assert.ok(box.length < 1000);
  assert.deepEqual([rowsOf(page).length, page.match(/<li>r\d+</g)?.length], [6001, 6000]);
});

test('a log of format 1 gives visits too', async () => {
  const page = await pageOf(join(import.meta.dirname, 'fixtures/audit-v1'));
  const [doctor, pharmacist, ...others] = rowsOf(page);
  assert.equal(headingOf(page), 'Care provider with URA 00000666');
  assert.match(doctor, /Seen: personal details, treatment wishes and consents Changed: transfer of care Change sent/);
  assert.match(pharmacist, /Refused: treatment wishes and consents Reason: no consent in Mitz$/);
  assert.deepEqual(others, []);
});
