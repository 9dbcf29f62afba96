// The review's tables: when, who and what, and an empty cell for the reviewer's pen.

import type { Operator } from '../../audit/event.js';
import { holderDetail, patientDetail, whoCell } from '../reports/formats/cells.js';
import { dataOf, kindsOf, typeOf } from '../reports/formats/kinds-of-data.js';
import { dayOf, detail, escaped, isolated, momentOf, tableRow, tableStart, timeCell } from '../reports/formats/page.js';
import { actionOf, type Language, purposeOf, reasonOf, textsIn } from '../reports/formats/words.js';
import type { Row } from '../reports/row.js';
import { type Finding, MAX_LISTED } from './findings.js';
import { reviewTextsIn } from './words.js';

export function worksheetStart(language: Language): string {
  const texts = textsIn(language);
  return tableStart([texts.when, texts.who, texts.what, reviewTextsIn(language).conclusion]);
}

export function sampleRow(row: Row, language: Language): string {
  const texts = textsIn(language);
  const data = dataOf(row, language);
  const what =
    `<strong>${actionOf(row, texts)}</strong>${data && `: ${escaped(data)}`}` +
    (!row.released?.length && !row.counted && row.outcome !== 'unknown'
      ? `<small>${reviewTextsIn(language).nothingLeft}</small>`
      : '') +
    patientDetail(row.patient, texts) +
    detail(texts.purpose, purposeOf(row, language)) +
    holderDetail(row.holder, texts) +
    detail(texts.reference, row.request_id);
  return tableRow([timeCell(row.time), whoCell(row.subject, language), what, '']);
}

export function findingRow(finding: Finding, language: Language): string {
  const { kind, code, time, patient, holder, request_ids, details = {} } = finding;
  const texts = textsIn(language);
  // Whether an emergency showed anything extra is the reviewer's first question, so "nothing" is said too.
  const nothingLifted = kind === 'emergency' && !code ? reviewTextsIn(language).nothing : '';
  const what =
    gistOf(finding, language) +
    (patient ? patientDetail(patient, texts) : '') +
    holderDetail(holder, texts) +
    detail(texts.lifted, liftedOf(finding, language) || nothingLifted) +
    Object.entries(details)
      .map(([name, value]) => detail(labelOf(name, language), readable(name, String(value))))
      .join('') +
    detail(texts.reference, request_ids?.[0]);
  return tableRow([time ? timeCell(time) : reviewTextsIn(language).wholePeriod, whoOf(finding, language), what, '']);
}

export function operatorOf({ user, uid, host }: Operator): string {
  return `${user ?? uid}@${host}`;
}

function liftedOf({ lifted = [] }: Finding, language: Language): string {
  const types = lifted.map(({ resource }) => typeOf(resource));
  return lifted.length > 0
    ? `${lifted.length}${lifted.length === MAX_LISTED ? '+' : ''} (${kindsOf(types, language)})`
    : '';
}

function whoOf({ kind, subject, by }: Finding, language: Language): string {
  const words = reviewTextsIn(language);
  if (by) return `<strong>${words.operator}</strong><br>${isolated(operatorOf(by))}`;
  if (!subject) return kind === 'damage' ? '' : words.proxy;
  const isOrganization = kind.startsWith('many_') && !subject.subject_id;
  return whoCell(subject, language) + (isOrganization ? `<small>${words.wholeOrganization}</small>` : '');
}

function gistOf({ kind, count, peers, refusal, type, code, opened = [] }: Finding, language: Language): string {
  const [texts, words] = [textsIn(language), reviewTextsIn(language)];
  const counted = (label: string): string => `<strong>${label}: ${count.toLocaleString(language)}</strong>`;
  switch (kind) {
    case 'emergency':
    case 'emergency_claimed':
      return (
        (code
          ? `<strong>${words.nothingLeft}</strong> (${escaped(reasonOf({ code }, language))})`
          : `<strong>${words.dataOpened}</strong>: ${escaped(kindsOf(opened, language)) || words.nothing}`) +
        detail(words.requests, count.toLocaleString(language))
      );
    case 'many_patients':
    case 'many_refusals':
      return counted(kind === 'many_patients' ? words.patients : words.refusals) + detail(words.peers, `${peers}`);
    case 'refusal_then_access':
      return (
        `<strong>${words.refusedAt} ${refusal && momentOf(refusal.time)}</strong>` +
        detail(texts.code, refusal?.mitz_denied ? texts.noConsent : reasonOf({ code: refusal?.code }, language)) +
        detail(words.times, count > 1 ? `${count}` : '')
      );
    case 'new_organization':
      return `<strong>${words.firstRequest}</strong>`;
    case 'withheld':
      return (
        `<strong>${code ? words.wholeAnswer : words.partOfAnswer}</strong>` +
        detail(words.requests, count.toLocaleString(language)) +
        detail(texts.data, dataOf({ request: { type } }, language))
      );
    default:
      return detail(words.times, count > 1 ? `${count}` : '');
  }
}

function readable(field: string, value: string): string {
  if (field === 'since' || field === 'until') return momentOf(value);
  if (field === 'from' || field === 'to') return dayOf(value);
  return field === 'configuration' ? value.slice(0, 12) : value;
}

/** The fields of system events in plain words. One that a later release adds keeps its own name. */
function labelOf(field: string, language: Language): string {
  const [texts, words] = [textsIn(language), reviewTextsIn(language)];
  const labels = new Map([
    ['user', texts.user],
    ['organization', texts.ura],
    ['ura', texts.holder],
    ['from', words.from],
    ['to', words.to],
    ['until', words.to],
    ['since', words.from],
    ['format', words.format],
    ['configuration', words.configuration],
    ['cause', texts.code],
    ['fault', texts.code],
    ['refused', texts.refused],
    ['file', words.file],
    ['head', words.head],
  ]);
  return labels.get(field) ?? escaped(field);
}
