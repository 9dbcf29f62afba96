import { readFileSync } from 'node:fs';
import { type Access, CUT } from '../audit/event.js';
import { findRecord } from '../audit/log/requests.js';
import { callerFromClaims } from '../auth/claims.js';
import { encodingOf, toUtf8 } from '../config/encoding.js';
import { FORM, JSON_PATCH, MEDIA_TYPE } from '../fhir/request/media.js';
import type { Message } from '../fhir/request/parse.js';
import type { Holder } from '../holder/holder.js';
import type { Runtime } from '../holder/request-scope.js';
import type { SubjectProperties } from '../policy/caller.js';
import { messageOf } from '../refusal.js';
import { createRuntime, loadAll } from '../runtime.js';
import { openStore } from '../store/open.js';
import { type DryRun, dryRun, type Scenario } from './dry-run.js';

interface Options {
  readonly config: string;
  readonly claims?: string;
  readonly mitz?: 'permit' | 'deny';
  readonly body?: string;
  readonly requestId?: string;
  readonly json?: boolean;
}

export async function explain(method: string | undefined, url: string | undefined, options: Options): Promise<number> {
  const runtime = createRuntime(await loadAll(options.config), await openStore(undefined));
  const requestId = options.requestId ?? (url === undefined && !options.claims ? method : undefined);
  if (requestId) return explainRecord(runtime, requestId, options);
  if (!method || !url || !options.claims) throw new Error('Give --claims FILE METHOD URL, or --request-id ID.');
  const { holder, target } = locate(runtime, url);
  const claims = readClaims(options.claims);
  const issuer = holder.config.issuers.find(({ issuer }) => issuer === claims.iss) ?? holder.config.issuers[0];
  console.error(
    `Note: the claims are taken as a valid token of ${issuer?.issuer}. Issuer, audience and expiry are not checked.`,
  );
  const caller = callerFromClaims(claims, issuer ?? { issuer: '', claims: {} });
  const message = messageFor(
    method.toUpperCase(),
    target,
    options.body === undefined ? undefined : readSaved(options.body),
  );
  return report(await dryRun(runtime, { holder, caller, message, mitzPermits: options.mitz !== 'deny' }), options);
}

/** Shows what was decided then, and what today's policies make of the facts that were recorded. */
async function explainRecord(runtime: Runtime, requestId: string, options: Options): Promise<number> {
  const record = await findRecord(runtime.config.audit.directory, requestId);
  if (!record) throw new Error(`The access log has no request with the id ${requestId}.`);
  const holder = runtime.holders.all.find(({ config }) => config.public_url === record.holder?.public_url);
  const accesses: Access[] = [record, ...(record.entries ?? [])];
  if (!options.json)
    for (const access of accesses) console.log(`Recorded at ${record.time}:\n${describeAccess(access)}\n`);
  const recorded = accesses.findLast(({ decision }) => decision !== 'allow') ?? accesses.at(-1) ?? record;
  const { request } = recorded;
  const hadBody = request && /^(?:create|update|patch|batch|transaction)$/.test(request.interaction ?? '');
  const isCut = request?.url.endsWith(CUT) || recorded.omitted?.grants || recorded.omitted?.local_consent;
  if (holder && record.subject && request?.interaction && !isCut && (!hadBody || options.body)) {
    const scenario: Scenario = {
      holder,
      caller: {
        issuer: record.issuer ?? '',
        identity: '',
        purpose: 'TREAT',
        properties: record.subject as SubjectProperties,
      },
      message: messageFor(
        request.method,
        request.url,
        options.body === undefined ? undefined : readSaved(options.body),
      ),
      mitzPermits: options.mitz ? options.mitz === 'permit' : (recorded.mitz?.every(({ permit }) => permit) ?? true),
      recorded,
    };
    if (!options.json) console.log("With today's configuration:");
    report(await dryRun(runtime, scenario), options);
  } else {
    const why =
      hadBody && !isCut
        ? 'The log holds no bodies: give --body FILE to see the input.'
        : `No policy input can be rebuilt for this record${isCut ? ', since part of it was cut' : ''}.`;
    if (options.json) throw new Error(why);
    console.log(why);
  }
  return { allow: 0, deny: 1, error: 2 }[recorded.decision ?? 'error'];
}

function report({ access, input, notes, remedies }: DryRun, { json }: Options): number {
  const printed = JSON.stringify(input, undefined, 2);
  for (const note of notes) console.error(`Note: ${note}`);
  if (json) console.log(printed);
  else
    console.log(
      [`Input:\n${printed}\n`, describeAccess(access), ...remedies.map((remedy) => `To be allowed: ${remedy}`)].join(
        '\n',
      ),
    );
  return access.decision === 'allow' ? 0 : 1;
}

function describeAccess({ request, policies = [], mitz = [], decision, status, code, reason }: Access): string {
  const lines = [
    `Request: ${request?.method} ${request?.url}`,
    ...policies.map(
      ({ name, mode, hash, allow, reasons }) =>
        `Policy ${name} (mode ${mode}, ${hash.slice(0, 12)}): ${allow ? 'allows' : 'denies'}${reasons.length > 0 ? `: ${reasons.join(', ')}` : ''}`,
    ),
    ...mitz.map(({ category, purpose, permit }) => `Mitz (${category}, ${purpose}): ${permit ? 'permit' : 'deny'}`),
    `Decision: ${decision}${code ? ` (${status} ${code})` : ''}${reason ? `: ${reason}` : ''}`,
  ];
  // A recorded URL is a caller's text, and must not steer the terminal.
  return lines.map((line) => line.replace(/\p{Cc}/gu, '\uFFFD')).join('\n');
}

function locate({ holders }: Runtime, url: string): { holder: Holder; target: string } {
  const [, host, rest = ''] = /^(?:https?:\/\/([^/]*))?(.*)$/s.exec(url) ?? [];
  const path = rest.startsWith('/') ? rest : `/${rest}`;
  const holder = holders.find(path.replace(/\?.*/s, ''), host);
  if (holder) return { holder, target: path.slice(holder.basePath.length) };
  const [only, ...others] = holders.all;
  if (only && others.length === 0 && !host) return { holder: only, target: path };
  throw new Error(
    `Start the URL with a holder's public_url: ${holders.all
      .slice(0, 5)
      .map(({ config }) => config.public_url)
      .join(', ')}`,
  );
}

/** As a client would send it: in UTF-8, and without the line break that an editor adds to a form. */
function readSaved(file: string): Buffer {
  const bytes = readFileSync(file);
  if (!encodingOf(bytes)) console.error(`Note: ${file} is not UTF-8, and is read as Windows-1252.`);
  return Buffer.from(toUtf8(bytes).toString().trimEnd());
}

function readClaims(file: string): Record<string, unknown> {
  try {
    const claims: unknown = JSON.parse(readSaved(file).toString());
    if (typeof claims !== 'object' || claims === null || Array.isArray(claims)) throw new Error('it holds no object');
    return claims as Record<string, unknown>;
  } catch (error) {
    throw new Error(`${file} must hold the token's claims as one JSON object: ${messageOf(error)}`);
  }
}

function messageFor(method: string, target: string, body: Buffer | undefined): Message {
  const first = body?.toString('utf8', 0, 256).trimStart()[0] ?? '';
  const type = { '{': MEDIA_TYPE.json, '<': MEDIA_TYPE.xml, '[': JSON_PATCH }[first] ?? FORM;
  return {
    protocol: 'HTTP/1.1',
    method,
    target,
    headers: { accept: [MEDIA_TYPE.json], ...(body && { 'content-type': [type] }) },
    body,
  };
}
