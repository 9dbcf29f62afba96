// The plain writes that a conditional one can come to. Each is parsed like a request of the client's own.

import { type Element, type FhirDocument, valueAt } from '../document/document.js';
import { readDocument } from '../document/read.js';
import { escapeXml, FHIR_NAMESPACE } from '../document/serialize.js';
import { answerFormat, MEDIA_TYPE } from './media.js';
import { isSearchParam, targetOf } from './params.js';
import type { Message } from './parse.js';
import type { FhirRequest } from './request.js';

/**
 * The write of the resource that matched, in the version that matched. A create changes nothing, so for that it is the
 * update that would store the match as it is.
 */
export function writeOfMatch(request: FhirRequest, match: Element): Message {
  const { interaction, document } = request;
  const id = valueAt(match, 'id') ?? '';
  const version = valueAt(match, 'meta.versionId');
  const message = messageFor(request, id);
  const hasOwnPin = message.headers['if-match'] ?? message.headers['if-none-match'];
  const headers = version && !hasOwnPin ? { ...message.headers, 'if-match': [`W/"${version}"`] } : message.headers;
  if (interaction === 'create') {
    const body = Buffer.from(match.source());
    return { ...message, method: 'PUT', headers: { ...headers, 'content-type': [MEDIA_TYPE.json] }, body };
  }
  return { ...message, headers, body: interaction === 'update' && document ? withId(document, id) : request.body };
}

/** What a conditional create or update does when nothing matches. An id in an update is kept, if it is still free. */
export function writeWithoutMatch(request: FhirRequest): Message {
  const id = request.interaction === 'update' ? ownIdOf(request) : undefined;
  const message = messageFor(request, id);
  if (!id) return { ...message, method: 'POST' };
  return { ...message, headers: { ...message.headers, 'if-none-match': ['*'] } };
}

export function ownIdOf({ document }: FhirRequest): string | undefined {
  return document && valueAt(document.root, 'id');
}

function messageFor(request: FhirRequest, id: string | undefined): Message {
  const { protocol, method, type, interaction, query, body, isEntry } = request;
  const { 'if-none-exist': _, ...headers } = request.headers;
  // A create has its condition in a header, so a filter in its URL stays there to be refused.
  const params = interaction === 'create' ? query : query.filter((param) => !isSearchParam(param));
  const path = id === undefined ? `/${type}` : `/${type}/${encodeURIComponent(id)}`;
  const accept = [MEDIA_TYPE[answerFormat(request)]];
  return { protocol, method, target: targetOf(path, params), headers: { ...headers, accept }, body, isEntry };
}

/** The resource's text with this id in the place of its own. */
function withId({ root, format }: FhirDocument, id: string): Buffer {
  const copy = readDocument(Buffer.from(root.source()), format);
  for (const own of copy.root.children('id')) copy.remove(own);
  const text = copy.toBuffer().toString();
  if (format === 'json') return Buffer.from(`${text.slice(0, text.lastIndexOf('}'))},"id":${JSON.stringify(id)}}`);
  const startTag = /^[^>"']*(?:(?:"[^"]*"|'[^']*')[^>"']*)*>/.exec(text)?.[0] ?? '';
  return Buffer.from(
    `${startTag}<id xmlns="${FHIR_NAMESPACE}" value="${escapeXml(id)}"/>${text.slice(startTag.length)}`,
  );
}
