import { STATUS_CODES } from 'node:http';
import { toRefusal, unconfirmed } from '../failure.js';
import { type Element, type FhirDocument, type Format, Unreadable, valueAt } from '../fhir/document/document.js';
import { readDocument } from '../fhir/document/read.js';
import { type Members, Verbatim } from '../fhir/document/serialize.js';
import { isUrn } from '../fhir/references.js';
import {
  checkForeignLinks,
  checkFullUrls,
  checkRedirects,
  entryMessage,
  withReferencesTo,
} from '../fhir/request/bundle-entry.js';
import { answerFormat } from '../fhir/request/media.js';
import { malformed } from '../fhir/request/params.js';
import { readingBody } from '../fhir/request/parse.js';
import type { FhirRequest } from '../fhir/request/request.js';
import { isWrite } from '../fhir/request/write-rules.js';
import { transact } from '../forward/transaction.js';
import { Owners } from '../holder/owners.js';
import type { RequestScope } from '../holder/request-scope.js';
import { sideBySide } from '../net/side-by-side.js';
import { COST } from '../net/workload.js';
import { Refusal } from '../refusal.js';
import { contentTypeOf, ownAnswer, refusalAnswer, serverRefusal } from '../release/answer.js';
import type { Release } from '../release/release.js';
import { fetchedResource, type UpstreamResponse } from '../upstream/call.js';
import type { Exchange } from './exchange.js';
import { limitRate } from './rate-limit.js';
import { authorizeAndRebuild, forwardAndRelease, type Plan, parse, shareIfReading } from './stages.js';

/** An entry of the bundle. Without a plan it was refused. */
interface Step {
  readonly index: number;
  readonly entry: Element;
  readonly exchange: Exchange;
  plan?: Plan | undefined;
}

/** Takes each entry through the stages of a lone request. A batch refuses entry by entry, a transaction whole. */
export async function answerBundle(
  scope: RequestScope,
  request: FhirRequest,
  whole: Exchange,
  recordWrite: () => Promise<void>,
): Promise<Release> {
  const bundle = request.document as FhirDocument;
  const format = answerFormat(request);
  const isAtomic = request.interaction === 'transaction';
  const entries = bundle.root.children('entry');
  scope.workload?.add(entries.length * COST.entry);
  if (!scope.workload?.isRepeat('rate limit')) await limitRate(scope, entries.length - 1);
  whole.entries = [];
  if (entries.length > scope.limits.entries)
    throw new Refusal('too_large', { detail: `limits.entries is ${scope.limits.entries}.` });
  if (isAtomic) readingBody(() => checkFullUrls(bundle));

  const steps = await planEntries(scope, request, bundle, whole);
  const written = steps.flatMap(({ plan }) =>
    plan?.upstream.isWrite ? { request: plan.permit.request, stored: fetchedResource(plan.permit.stored) } : [],
  );
  if (isAtomic) {
    checkRedirects(bundle, written);
    checkForeignLinks(written, scope.holder.addresses);
  }
  const writes = written.length;
  // After a write the request cannot move any more, and only then does it show how much its searches find.
  if (writes > 0 && steps.some(({ plan }) => plan && !isWrite(plan.permit.request))) scope.workload?.move();
  if (writes > 0) await recordWrite();

  const sendable = steps.flatMap(({ entry, plan }) =>
    plan && !plan.respond ? { entry, upstream: plan.upstream } : [],
  );
  const responses = isAtomic && sendable.length > 0 ? await transact(scope, sendable, bundle.format, format) : [];
  if (!Array.isArray(responses)) {
    const release = { answer: serverRefusal(responses, request) };
    for (const { exchange } of steps) exchange.release = release;
    return release;
  }

  const given = new Map(
    steps.filter(({ plan }) => plan && !plan.respond).map((step, index) => [step, responses[index]]),
  );
  await carryOut(scope, request, steps, given).catch((error: unknown) => {
    // The transaction is stored, whatever has become of one of its reads.
    throw writes > 0 ? unconfirmed(toRefusal(error)) : error;
  });
  const entry = steps.map(({ exchange }) => responseEntry(exchange, format, scope.tracing['x-request-id'] ?? ''));
  const response = {
    resourceType: 'Bundle',
    type: `${request.interaction}-response`,
    entry: entry.length > 0 ? entry : undefined,
  };
  return { answer: ownAnswer(200, response, format) };
}

/** In turns: reads that follow one another side by side, and each write by itself. */
function turnsOf(steps: readonly Step[]): Step[][] {
  const isRead = (step: Step | undefined): boolean =>
    !!step && !(step.exchange.request && isWrite(step.exchange.request));
  const turns: Step[][] = [];
  for (const step of steps) {
    if (isRead(step) && isRead(turns.at(-1)?.[0])) turns.at(-1)?.push(step);
    else turns.push([step]);
  }
  return turns;
}

async function planEntries(
  scope: RequestScope,
  request: FhirRequest,
  bundle: FhirDocument,
  whole: Exchange,
): Promise<Step[]> {
  const isAtomic = request.interaction === 'transaction';
  const format = answerFormat(request);
  const owners = new Owners(scope, isAtomic ? bundle.root : undefined);
  const steps = bundle.root.children('entry').map((entry, index): Step => ({ index, entry, exchange: {} }));
  whole.entries = [];
  for (const step of steps) {
    whole.entries.push(step.exchange);
    await parseEntry(scope, request, step).catch((error) => refuseEntry(request, step, error));
  }
  shareIfReading(
    scope,
    steps.flatMap(({ exchange }) => exchange.request ?? []),
  );

  const conditions = new Set<string>();
  const planEntry = async (step: Step): Promise<void> => {
    const { exchange } = step;
    if (exchange.refusal || !exchange.request) return;
    try {
      const plan = await authorizeAndRebuild(scope, exchange.request, exchange, owners);
      step.plan = createsOnce({ ...plan, upstream: { ...plan.upstream, format } }, conditions);
    } catch (error) {
      refuseEntry(request, step, error);
    }
  };
  // One refusal ends a transaction, and Mitz need then not hear of the entries after it.
  for (const turn of isAtomic ? steps.map((step) => [step]) : turnsOf(steps)) await sideBySide(turn, planEntry);

  const matched = new Map<string, string>();
  for (const { entry, plan } of isAtomic ? steps : []) {
    const fullUrl = valueAt(entry, 'fullUrl');
    const { interaction, type, id } = plan?.permit.request ?? {};
    const key = plan?.resolution?.matched ?? (interaction === 'patch' ? `${type}/${id}` : undefined);
    if (fullUrl && isUrn(fullUrl) && key) matched.set(fullUrl, key);
  }
  // A reference to a patch, or to an entry whose condition matched, is one to a stored resource, and is judged again as that.
  const redirected = withReferencesTo(bundle, matched);
  return redirected ? planEntries(scope, request, redirected, whole) : steps;
}

/** `given` has each entry's part of the server's response to a transaction. */
async function carryOut(
  scope: RequestScope,
  request: FhirRequest,
  steps: readonly Step[],
  given: ReadonlyMap<Step, UpstreamResponse | undefined>,
): Promise<void> {
  const limit = scope.limits.answer_bytes;
  const tooLarge = new Refusal('answer_too_large', { detail: `limits.answer_bytes is ${limit}.` });
  let size = 0;
  const answerEntry = async (step: Step): Promise<void> => {
    if (!step.plan) return;
    if (size > limit) throw tooLarge;
    const { headers, body } = await forwardAndRelease(scope, step.plan, step.exchange, { response: given.get(step) });
    if (body && headers['content-type'] !== contentTypeOf(answerFormat(request)))
      throw new Unreadable('an entry came in another format');
    size += body?.length ?? 0;
  };
  for (const turn of turnsOf(steps)) {
    const before = size;
    await sideBySide(turn, (step) => answerEntry(step).catch((error) => refuseEntry(request, step, error)));
    // The limit falls at the same entry, whichever was answered first.
    size = before;
    for (const step of turn.filter(({ exchange }) => !exchange.refusal)) {
      if (size > limit) refuseEntry(request, step, tooLarge);
      else size += step.exchange.release?.answer.body?.length ?? 0;
    }
  }
}

/** Every condition is resolved before any entry is sent, so two entries with the same one would both create. */
function createsOnce(plan: Plan, conditions: Set<string>): Plan {
  const condition = plan.upstream.isWrite ? plan.resolution?.unmatched : undefined;
  if (condition === undefined) return plan;
  if (conditions.has(condition))
    throw malformed('An earlier entry has the same condition. Refer to that entry instead.');
  conditions.add(condition);
  return plan;
}

function refuseEntry(bundle: FhirRequest, { exchange, index }: Step, error: unknown): void {
  exchange.refusal = toRefusal(error);
  if (bundle.interaction !== 'transaction') return;
  const { code, notes } = exchange.refusal;
  throw new Refusal(code, { ...notes, detail: `Entry ${index + 1}. ${notes.detail ?? ''}`.trim() });
}

async function parseEntry(scope: RequestScope, bundle: FhirRequest, { entry, exchange }: Step): Promise<void> {
  const message = readingBody(() => entryMessage(entry, bundle, answerFormat(bundle), scope.holder.config.public_url));
  exchange.sent = message;
  exchange.request = await parse(scope, message);
  if (exchange.request.path === '/' && exchange.request.method === 'POST')
    throw malformed('A batch or transaction cannot hold another.');
}

function responseEntry({ request, release, refusal }: Exchange, format: Format, requestId: string): Members {
  const { status, headers, body } = refusal ? refusalAnswer(refusal, format, requestId) : (release as Release).answer;
  const root = body && readDocument(body, format).root;
  const text = root && new Verbatim(root.source());
  const isOutcome = root?.resourceType === 'OperationOutcome';
  const modified = new Date(headers['last-modified'] ?? '');
  return {
    resource: isOutcome || request?.method === 'HEAD' ? undefined : text,
    response: {
      status: `${status} ${STATUS_CODES[status] ?? ''}`.trim(),
      location: headers.location,
      etag: headers.etag,
      lastModified: modified.toJSON() ?? undefined,
      outcome: isOutcome ? text : undefined,
    },
  };
}
