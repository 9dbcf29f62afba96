import type { Overview, Selection } from '../overview.js';
import type { Row } from '../row.js';
import { dutchTime } from '../time.js';
import {
  actionOf,
  consentOf,
  dataOf,
  decidersOf,
  type Language,
  responsibleOf,
  rolesOf,
  type Texts,
  textsIn,
} from './words.js';

const STYLE = `
@page { size: A4; margin: 16mm; @bottom-right { content: counter(page) " / " counter(pages); font: 9pt sans-serif } }
body { font: 11pt/1.4 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 62rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.7em; line-height: 1.2 }
dl { display: grid; grid-template-columns: auto 1fr; gap: .2em 1.5em; overflow-wrap: normal }
dt { color: #555 } dd { margin: 0 }
table { width: 100%; border-collapse: collapse; table-layout: fixed; margin: 1.5em 0 }
th, td { text-align: left; vertical-align: top; padding: .5em .8em .5em 0; border-bottom: 1px solid #bbb }
th { border-bottom: 2px solid #1a1a1a } th:first-child { width: 17% }
tr { break-inside: avoid }
small { display: block; color: #555; font-size: .85em }
.refused { color: #a11212 }
.warning { border: 2px solid #a11212; padding: .7em 1em; font-weight: bold }
@media print { body { font-size: 9.5pt; margin: 0; padding: 0; max-width: none } }
@media screen and (max-width: 36rem) {
  thead { display: none } table, tbody, tr, td { display: block }
  tr { border-top: 1px solid #bbb; padding: .5em 0 } td { border: 0; padding: .2em 0 }
}`;

/** A page for the patient. It loads nothing and runs nothing. */
export function* html({ rows, selection, verdict }: Overview, language: Language): Generator<string> {
  const texts = textsIn(language);
  yield `<!doctype html>
<html lang="${language}">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${texts.title}</title>
<style>${STYLE}</style>
</head>
<body>
<main>
<h1>${texts.title}</h1>
${verdict.damage.length > 0 ? `<p class="warning" role="alert">${texts.incomplete}</p>` : ''}
<p>${texts.intro}</p>
<dl>
<dt>${texts.bsn}</dt><dd>${escaped(selection.bsn)}</dd>
<dt>${texts.period}</dt><dd>${periodOf(selection, texts)}</dd>
${selection.holder ? `<dt>${texts.holder}</dt><dd>${escaped(selection.holder)}</dd>` : ''}
<dt>${texts.made}</dt><dd>${dayOf(dutchTime(new Date().toISOString()))}</dd>
</dl>
`;
  const headings = [texts.time, texts.who, texts.what, texts.outcome].map((text) => `<th scope="col">${text}</th>`);
  let count = 0;
  for (const row of rows) {
    if (count++ === 0) yield `<table>\n<thead><tr>${headings.join('')}</tr></thead>\n<tbody>\n`;
    yield tableRow(row, texts, language);
  }
  if (count === 0) yield `<p><strong>${texts.none}</strong></p>\n`;
  else yield `</tbody>\n</table>\n<p>${texts.total} ${count}.</p>\n<p>${texts.terms} ${texts.questions}</p>\n`;
  yield '</main>\n</body>\n</html>\n';
}

function tableRow(row: Row, texts: Texts, language: Language): string {
  const { subject, outcome } = row;
  const time = dutchTime(row.time);
  const data = dataOf(row, language);
  const policies = decidersOf(row).map(({ name }) => name);
  const cells = [
    `<time datetime="${row.time}">${dayOf(time)}<br>${time.slice(11)}</time>`,
    `<strong><bdi>${escaped(subject.subject_organization ?? (subject.subject_organization_id ? '' : texts.stranger))}` +
      `</bdi></strong>${detail(texts.ura, subject.subject_organization_id)}` +
      (subject.subject_id ? detail(texts.user, subject.subject_id) : detail(texts.client, subject.client_id)) +
      detail(texts.role, rolesOf(row, language)) +
      detail(texts.responsible, responsibleOf(row)),
    `<strong>${actionOf(row, texts)}</strong>${data && `: ${escaped(data)}`}` +
      detail(texts.released, row.released?.length.toString()) +
      detail(texts.holder, row.holder?.ura),
    `<strong class="${outcome}">${texts[outcome]}</strong>` +
      detail(texts.consent, consentOf(row, texts)) +
      detail(texts.policy, policies.join(', ')) +
      detail(texts.reference, row.request_id),
  ];
  return `<tr><td>${cells.join('</td>\n<td>')}</td></tr>\n`;
}

function detail(label: string, value: string | undefined): string {
  return value ? `<small>${label}: <bdi>${escaped(value)}</bdi></small>` : '';
}

function periodOf({ from, to }: Selection, texts: Texts): string {
  const ends = [from && `${texts.from} ${dayOf(from)}`, to && `${texts.to} ${dayOf(to)}`];
  return ends.filter(Boolean).join(' ') || texts.always;
}

function dayOf(date: string): string {
  return `${date.slice(8, 10)}-${date.slice(5, 7)}-${date.slice(0, 4)}`;
}

function escaped(text: string): string {
  return text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}
