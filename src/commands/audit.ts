import { existsSync } from 'node:fs';
import { hostname } from 'node:os';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { AuditLog } from '../audit/log/audit-log.js';
import { type Listing, listLog } from '../audit/log/folder.js';
import { formatHead, type Head, parseHead } from '../audit/log/line.js';
import { verifyLog } from '../audit/log/verify.js';
import { balp } from '../audit/reports/formats/balp.js';
import { csv } from '../audit/reports/formats/csv.js';
import { html } from '../audit/reports/formats/html.js';
import { ndjson } from '../audit/reports/formats/ndjson.js';
import type { Language } from '../audit/reports/formats/words.js';
import { overviewOf, type Selection } from '../audit/reports/overview.js';
import { isDate } from '../audit/reports/time.js';
import { loadProcessConfig } from '../config/load.js';
import { messageOf, Refusal } from '../refusal.js';

const FORMATS = { ndjson, csv, html, fhir: balp };

export interface ExportOptions extends Selection {
  readonly config: string;
  readonly format: keyof typeof FORMATS;
  readonly language: Language;
}

export function verify(options: { config: string; head?: string[] }): Promise<number> {
  return run(async (progress) => {
    const anchors = (options.head ?? []).map(anchorOf);
    const { directory } = (await loadProcessConfig(options.config)).audit;
    const listing = listExisting(directory);
    const { damage, notes, heads, records } = verifyLog(listing, { anchors, progress: progress.of(listing.bytes) });
    progress.clear();
    for (const head of heads) console.log(`whole    ${formatHead(head)}`);
    for (const note of notes) console.log(`note     ${note}`);
    for (const fault of damage) console.log(`DAMAGED  ${fault}`);
    if (damage.length > 0) throw new Error('The access log is damaged.');
    if (records === 0) throw new Error(`There is no record in ${directory}.`);
    console.log(`The access log is intact. Records: ${records}. Chains: ${heads.length}.`);
    if (anchors.length > 0) console.log(`Anchored heads that hold: ${anchors.length}.`);
    else console.log('Without --head, records that were cut from the end of a chain cannot be noticed.');
  });
}

export function exportAccesses(options: ExportOptions): Promise<number> {
  return run(async (progress) => {
    checkOptions(options);
    const { bsn, from, to, holder, format } = options;
    const { audit } = await loadProcessConfig(options.config);
    const listing = listExisting(audit.directory);

    const log = await AuditLog.open(audit, 'export');
    const by = { user: process.env.SUDO_USER ?? process.env.USER, uid: process.getuid?.(), host: hostname() };
    await log
      .record({ event: 'export', patient: { bsn }, from, to, ura: holder, format, by })
      .finally(() => log.close());

    // A line of progress would end up among the rows when both go to the terminal.
    const onRead = process.stdout.isTTY ? undefined : progress.of(2 * listing.bytes);
    const overview = overviewOf(listing, { bsn, from, to, holder }, onRead);
    const text = FORMATS[format](overview, options.language);
    await pipeline(Readable.from(inBlocks(text), { highWaterMark: 1 }), process.stdout, { end: false });
    progress.clear();
    const { damage, notes } = overview.verdict;
    for (const note of notes) console.error(`Note: ${note}`);
    if (holder && overview.otherHolders.size > 0) {
      console.error(`Note: --holder left out this patient's records at ${[...overview.otherHolders].join(', ')}.`);
    }
    if (damage.length > 0) throw new Error(['The log is damaged: the export may be incomplete.', ...damage].join('\n'));
  });
}

function checkOptions({ bsn, from, to, holder, format, language }: ExportOptions): void {
  const problems = [
    !/^\d{9}$/.test(bsn) && '--bsn takes nine digits, a leading zero included.',
    !Object.hasOwn(FORMATS, format) && '--format takes ndjson, csv, html or fhir.',
    language !== 'nl' && language !== 'en' && '--language takes nl or en.',
    from !== undefined && !isDate(from) && '--from takes a date that exists, as YYYY-MM-DD.',
    to !== undefined && !isDate(to) && '--to takes a date that exists, as YYYY-MM-DD.',
    from && to && isDate(from) && isDate(to) && from > to && '--from is after --to.',
    holder !== undefined && !/^\d+$/.test(holder) && '--holder takes the digits of a URA, leading zeros included.',
  ].filter(Boolean);
  if (problems.length > 0) throw new Error(problems.join('\n'));
  // Not an error: such numbers do turn up in test systems.
  const sum = [...bsn].reduce((sum, digit, place) => sum + Number(digit) * (place === 8 ? -1 : 9 - place), 0);
  if (sum % 11 !== 0) console.error('Warning: this BSN fails the eleven test. Is there a typing error in it?');
}

function anchorOf(text: string): Head {
  const head = parseHead(text);
  if (!head) throw new Error('--head takes CHAIN:SEQ:HASH, as in the "audit head" line of the operational log.');
  return head;
}

/** A wrong or unmounted directory must not pass for a log in which nothing happened. */
function listExisting(directory: string): Listing {
  if (!existsSync(directory)) throw new Error(`There is no access log in ${directory}: the folder does not exist.`);
  const listing = listLog(directory);
  if (listing.chains.some(({ name, files }) => !name.startsWith('export-') && files.some(({ size }) => size > 0))) {
    return listing;
  }
  throw new Error(`There is no access log in ${directory}: no file there holds a server's records.`);
}

function* inBlocks(texts: Iterable<string>): Generator<string> {
  let block = '';
  for (const text of texts) {
    block += text;
    if (block.length < 32_768) continue;
    yield block;
    block = '';
  }
  yield block;
}

/** A percentage on standard error, if that is a terminal and the work takes a while. */
class Progress {
  private next = performance.now() + 250;
  private shown = false;

  of(total: number): ((bytes: number) => void) | undefined {
    if (!process.stderr.isTTY) return undefined;
    let done = 0;
    return (bytes) => {
      done += bytes;
      if (performance.now() < this.next) return;
      this.next = performance.now() + 250;
      this.shown = true;
      process.stderr.write(`\rReading the access log: ${Math.floor((100 * done) / total)}%`);
    };
  }

  clear(): void {
    if (this.shown) process.stderr.write('\r\x1b[K');
    this.shown = false;
  }
}

async function run(command: (progress: Progress) => Promise<void>): Promise<number> {
  const progress = new Progress();
  try {
    await command(progress).finally(() => progress.clear());
    return 0;
  } catch (error) {
    console.error(error instanceof Refusal ? `${error.message} ${error.notes.reason}` : messageOf(error));
    return 1;
  }
}
