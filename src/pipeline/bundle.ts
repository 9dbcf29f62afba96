import { STATUS_CODES } from 'node:http';
import type { Access } from '../audit/event.js';
import { qualifiedPolicies } from '../authorize/admit.js';
import { authorize, permitMetadata } from '../authorize/authorize.js';
import { type Element, type FhirDocument, type Format, Unreadable } from '../fhir/document/document.js';
import { readDocument } from '../fhir/document/read.js';
import { type Members, Verbatim, writeResource } from '../fhir/document/serialize.js';
import { checkFullUrls, entryMessage } from '../fhir/request/bundle-entry.js';
import { answerFormat } from '../fhir/request/media.js';
import { malformed } from '../fhir/request/params.js';
import { parseRequest, readingBody } from '../fhir/request/parse.js';
import type { FhirRequest } from '../fhir/request/request.js';
import { obtain, plan } from '../forward/execute.js';
import type { Outgoing } from '../forward/forward.js';
import { transact } from '../forward/transaction.js';
import { Owners } from '../holder/owners.js';
import type { Answer, Permit, Visit } from '../holder/request-scope.js';
import { Refusal } from '../refusal.js';
import { resolvePage } from '../release/links.js';
import { checkAnswer, contentTypeOf } from '../release/release.js';
import { describe, noteAnswer, refusalAnswer, toRefusal } from './record.js';

/** An entry that may be sent. */
export interface Planned {
  readonly entry: Element;
  readonly access: Access;
  readonly permit: Permit;
  readonly outgoing: Outgoing;
}

export interface BundleLog {
  readonly requestId: string;
  readonly entries: Access[];
  recordWrite(): Promise<void>;
}

/** Each entry is parsed and decided as a lone request. A batch refuses entry by entry, a transaction whole. */
export async function answerBundle(visit: Visit, request: FhirRequest, log: BundleLog): Promise<Answer> {
  const bundle = request.document as FhirDocument;
  const format = answerFormat(request);
  const isAtomic = request.interaction === 'transaction';
  const entries = bundle.root.children('entry');
  qualifiedPolicies(visit);
  if (entries.length > visit.limits.entries)
    throw new Refusal('too_large', { detail: `limits.entries is ${visit.limits.entries}.` });
  if (isAtomic) readingBody(() => checkFullUrls(bundle));
  const owners = new Owners(visit, isAtomic ? bundle.root : undefined);

  const refused = (error: unknown, access: Access, index: number): Answer => {
    const refusal = toRefusal(error);
    const answer = refusalAnswer(refusal, format, log.requestId, access);
    if (!isAtomic) return answer;
    throw new Refusal(refusal.code, {
      ...refusal.notes,
      detail: `Entry ${index + 1}. ${refusal.notes.detail ?? ''}`.trim(),
    });
  };
  const steps: (Planned | Answer)[] = [];
  for (const [index, entry] of entries.entries()) {
    const access: Access = {};
    log.entries.push(access);
    steps.push(await planEntry(visit, request, entry, access, owners).catch((error) => refused(error, access, index)));
  }
  const planned = steps.filter((step) => 'permit' in step);
  if (planned.some(({ outgoing }) => outgoing.isWrite)) await log.recordWrite();

  const outcome = isAtomic && planned.length > 0 ? await transact(visit, planned, bundle.format, format) : [];
  if (!Array.isArray(outcome)) {
    for (const { access } of planned) noteAnswer(access, outcome);
    return outcome;
  }
  const answers: Members[] = [];
  let size = 0;
  for (const [index, step] of steps.entries()) {
    const run = async ({ permit, outgoing, access }: Planned): Promise<Answer> => {
      if (size > visit.limits.answer_bytes)
        throw new Refusal('answer_too_large', { detail: `limits.answer_bytes is ${visit.limits.answer_bytes}.` });
      const fetched = outcome[index] ?? (await obtain(visit, permit, outgoing));
      if (fetched.document && fetched.document.format !== format)
        throw new Unreadable('an entry came in another format');
      return noteAnswer(access, await checkAnswer(visit, permit, outgoing.path, fetched, access));
    };
    const answer = 'permit' in step ? await run(step).catch((error) => refused(error, step.access, index)) : step;
    size += answer.body?.length ?? 0;
    answers.push(answerEntry(answer, format, 'permit' in step && step.permit.request.method === 'HEAD'));
  }
  const response = {
    resourceType: 'Bundle',
    type: `${request.interaction}-response`,
    entry: answers.length > 0 ? answers : undefined,
  };
  return {
    status: 200,
    headers: { 'content-type': contentTypeOf(format) },
    body: Buffer.from(writeResource(response, format)),
  };
}

async function planEntry(
  visit: Visit,
  bundle: FhirRequest,
  entry: Element,
  access: Access,
  owners: Owners,
): Promise<Planned> {
  const { config } = visit.holder;
  const format = answerFormat(bundle);
  const message = readingBody(() => entryMessage(entry, bundle, format, config.public_url));
  access.request = describe(message);
  const ask = await resolvePage(visit, parseRequest(message, config.fhir.version, visit.limits));
  access.request = describe(message, ask);
  if (ask.request.path === '/' && ask.request.method === 'POST')
    throw malformed('A batch or transaction cannot hold another.');
  const permit =
    ask.request.interaction === 'capabilities' ? permitMetadata(ask) : await authorize(visit, ask, access, owners);
  const outgoing = { ...(await plan(visit, permit)), format };
  access.decision = 'allow';
  return { entry, access, permit, outgoing };
}

function answerEntry({ status, headers, body }: Answer, format: Format, isHead: boolean): Members {
  const root = body && readDocument(body, format).root;
  const text = root && new Verbatim(root.source());
  const isOutcome = root?.resourceType === 'OperationOutcome';
  const modified = new Date(headers['last-modified'] ?? '');
  return {
    resource: isOutcome || isHead ? undefined : text,
    response: {
      status: `${status} ${STATUS_CODES[status] ?? ''}`.trim(),
      location: headers.location,
      etag: headers.etag,
      lastModified: modified.toJSON() ?? undefined,
      outcome: isOutcome ? text : undefined,
    },
  };
}
