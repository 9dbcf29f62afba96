// A visit as a row of the overview.

import { dutchTime } from '../../period.js';
import { holderDetail, patientDetail, whoCell } from '../formats/cells.js';
import { kindsOf, typeOf } from '../formats/kinds-of-data.js';
import { dayOf, detail, escaped, tableRow, tableStart } from '../formats/page.js';
import { type Language, purposeInWords, refusalInWords, textsIn } from '../formats/words.js';
import { DEEDS, type Deed, type Visit, type Withheld } from './visit.js';
import { deedsIn, visitTextsIn } from './words.js';

export interface Layout {
  readonly language: Language;
  /** Otherwise the page is about a caller: it names each patient, and says nothing of their restrictions. */
  readonly forPatient: boolean;
  readonly namesProvider: boolean;
}

export function visitTableStart(language: Language): string {
  const texts = textsIn(language);
  return tableStart([visitTextsIn(language).number, texts.when, texts.who, texts.what]);
}

export function visitRow(visit: Visit, layout: Layout): string {
  const { number, subject } = visit;
  const { language } = layout;
  const cells = [`<span id="visit-${number}">${number}</span>`, whenCell(visit, language), whoCell(subject, language)];
  return tableRow([...cells, whatCell(visit, layout)]);
}

export function claimsEmergency({ emergency, purposes }: Visit): boolean {
  return !emergency && purposes.includes('ETREAT');
}

function whenCell({ start, end }: Visit, language: Language): string {
  const [first, last] = [dutchTime(start).slice(0, 16), dutchTime(end).slice(0, 16)];
  const { until } = visitTextsIn(language);
  const cell = `<time datetime="${start}">${dayOf(first)}<br>${first.slice(11)}</time>`;
  if (first === last) return cell;
  return `${cell} ${until}${dayOf(first) === dayOf(last) ? ' ' : `<br>${dayOf(last)}<br>`}${last.slice(11)}`;
}

function whatCell(visit: Visit, { language, forPatient, namesProvider }: Layout): string {
  const [texts, words] = [textsIn(language), visitTextsIn(language)];
  const purposes = visit.purposes.map((purpose) => purposeInWords(purpose, language));
  const restrictions = (): string =>
    detail(texts.lifted, counted(visit.lifted, language)) +
    detail(texts.restricted, counted(visit.restricted, language, visit.lifted));
  return [
    visit.emergency ? `<mark>${texts.emergency}</mark>` : '',
    claimsEmergency(visit) ? `<mark class="claimed">${words.claimed}</mark>` : '',
    hasOnlyEmptyAnswers(visit) ? `<p>${words.nothingSeen}</p>` : '',
    ...DEEDS.map((deed) => deedLine(visit, deed, language)),
    forPatient ? restrictions() : patientDetail(visit.patient, texts) || `<small>${words.noPatient}</small>`,
    detail(texts.purpose, purposes.join(', ')),
    namesProvider ? holderDetail(visit.provider, texts) : '',
  ].join('');
}

function hasOnlyEmptyAnswers({ deeds, requests }: Visit): boolean {
  const isAllowed = requests.some(({ outcome }) => outcome === 'done');
  return isAllowed && Object.keys(deeds).every((deed) => deed === 'refused' || deed === 'failed');
}

function deedLine(visit: Visit, deed: Deed, language: Language): string {
  const types = visit.deeds[deed];
  if (!types) return '';
  const kinds = escaped(kindsOf(types, language));
  const reasons = deed === 'refused' ? detail(textsIn(language).code, reasonsOf(visit, language)) : '';
  return `<p><strong class="${deed}">${deedsIn(language)[deed]}</strong>${kinds && `: ${kinds}`}${reasons}</p>`;
}

/** A refusal code that has no plain words is in the appendix only. */
function reasonsOf({ requests }: Visit, language: Language): string {
  const reasons = requests
    .filter(({ outcome }) => outcome === 'refused')
    .map(({ code, mitz }) =>
      code === 'not_allowed' && mitz.some(({ permit }) => !permit)
        ? textsIn(language).noConsent
        : refusalInWords(code, language),
    );
  return [...new Set(reasons)].filter(Boolean).join('; ');
}

/** `shown` left after all, in another request of the visit. */
function counted({ resources, isPartial }: Withheld, language: Language, shown?: Withheld): string {
  const types = Object.keys(resources)
    .filter((key) => !shown?.resources[key])
    .map(typeOf);
  if (types.length === 0) return isPartial ? textsIn(language).yes : '';
  return `${isPartial ? `${visitTextsIn(language).atLeast} ` : ''}${types.length} (${kindsOf(types, language)})`;
}
