import { setTimeout as sleep } from 'node:timers/promises';
import { toRefusal } from '../failure.js';
import { type Element, valuesAt } from '../fhir/document/document.js';
import { keyOf } from '../fhir/references.js';
import { log } from '../log.js';
import { copy } from '../text.js';
import type { ServerAccess } from './call.js';
import { lookUpPages, PAGE_SIZE, type Search, unlessRefused } from './lookup.js';

const MAX_PAGES = 100_000;
/** A list that has not been renewed is used for this many times as long as it is meant to be kept. */
const STALE_FACTOR = 10;
/** A request waits for a renewal that takes less than this. A slower one goes on beside the requests. */
const QUICK_MS = 1000;
/** A longer list is renewed with what has changed, and read whole only once in `WHOLE_MS`. */
const SHORT_LIST = 100;
const WHOLE_MS = 3_600_000;
/** A resource is stamped when its transaction starts, and can be found only when that has ended. */
const OVERLAP_MS = 120_000;

interface List {
  readonly keysByTerm: Map<string, Set<string>>;
  /** These three are readings of `performance.now()`, or a span of it. */
  readonly startedAt: number;
  readonly wholeAt: number;
  readonly wholeMs: number;
  /** The `_lastUpdated` from which to renew it, if it is long and the server gave one. */
  readonly since: number | undefined;
}

/**
 * Finds resources by what no server can be trusted to search for, such as a BSN in a Consent. It lists them all for the
 * whole holder, and keeps only their keys under some terms. What a resource says is read anew for each request.
 */
export class SearchIndex {
  private list: List | undefined;
  private renewal: { readonly done: Promise<void>; readonly doneOrSlow: Promise<unknown> } | undefined;

  constructor(
    private readonly access: ServerAccess,
    private readonly search: Search,
    private readonly termsOf: (resource: Element) => string[],
    private readonly keptMs: number,
  ) {}

  /** With `isCurrent`, it knows all that was stored before `arrivedAt`. Otherwise it may be `keptMs` behind that. */
  async find(terms: readonly string[], arrivedAt: number, isCurrent: boolean): Promise<string[]> {
    const mayLag = !isCurrent && this.keptMs > 0;
    const isUsable = ({ startedAt, wholeMs }: List): boolean =>
      arrivedAt - startedAt <= (mayLag ? STALE_FACTOR * this.keptMs + 2 * wholeMs : 0);
    while (!this.list || !isUsable(this.list)) await this.renew().done;
    if (arrivedAt - this.list.startedAt > this.keptMs) await this.renew().doneOrSlow;
    const { keysByTerm } = this.list;
    return [...new Set(terms.flatMap((term) => [...(keysByTerm.get(term) ?? [])]))];
  }

  private renew(): NonNullable<SearchIndex['renewal']> {
    if (this.renewal) return this.renewal;
    const done = this.read().finally(() => {
      this.renewal = undefined;
    });
    const logged = done.catch((error: unknown) =>
      log.warn({ reason: toRefusal(error).notes.reason }, `the list of each ${this.search.type} was not renewed`),
    );
    this.renewal = { done, doneOrSlow: Promise.race([logged, sleep(QUICK_MS, undefined, { ref: false })]) };
    return this.renewal;
  }

  private async read(): Promise<void> {
    const { list } = this;
    const startedAt = performance.now();
    if (list?.since !== undefined && startedAt - list.wholeAt < WHOLE_MS) {
      const changed = { _lastUpdated: `ge${new Date(list.since).toISOString()}` };
      const { count, since } = (await this.readInto(list.keysByTerm, changed).catch(unlessRefused)) ?? {};
      // The newest resource of the last list must be found again. That shows that the server knows the parameter.
      if (count) {
        this.list = { ...list, startedAt, since };
        return;
      }
    }
    const keysByTerm: List['keysByTerm'] = new Map();
    const { count, since } = await this.readInto(keysByTerm, {});
    const wholeMs = performance.now() - startedAt;
    this.list = { keysByTerm, startedAt, wholeAt: startedAt, wholeMs, since: count > SHORT_LIST ? since : undefined };
  }

  private async readInto(
    keysByTerm: List['keysByTerm'],
    filter: Search['params'],
  ): Promise<{ count: number; since: number | undefined }> {
    const earliest = Date.now() - OVERLAP_MS;
    const search = {
      ...this.search,
      params: { ...this.search.params, ...filter },
      size: PAGE_SIZE,
      maxPages: MAX_PAGES,
    };
    let count = 0;
    let newest = 0;
    await lookUpPages(this.access, search, (page) => {
      count += page.length;
      for (const resource of page) {
        newest = Math.max(newest, Date.parse(valuesAt(resource, 'meta.lastUpdated').join()) || 0);
        for (const term of this.termsOf(resource))
          keysByTerm.set(copy(term), (keysByTerm.get(term) ?? new Set<string>()).add(copy(keyOf(resource))));
      }
    });
    return { count, since: newest > 0 ? Math.min(newest, earliest) : undefined };
  }
}
