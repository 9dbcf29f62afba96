import { MIMEType } from 'node:util';
import Negotiator from 'negotiator';
import { Refusal } from '../../refusal.js';
import type { Format } from '../document/document.js';
import { paramValue } from './params.js';
import { type FhirRequest, header, isRead } from './request.js';

export const MEDIA_TYPE = { json: 'application/fhir+json', xml: 'application/fhir+xml' } as const;
export const FORM = 'application/x-www-form-urlencoded';
export const JSON_PATCH = 'application/json-patch+json';

/** Node's parser takes quadratic time. */
const MAX_TYPE_CHARS = 256;

const FORMATS = new Map<string, Format>([
  [MEDIA_TYPE.json, 'json'],
  ['application/json+fhir', 'json'],
  ['application/json', 'json'],
  [MEDIA_TYPE.xml, 'xml'],
  ['application/xml+fhir', 'xml'],
  ['application/xml', 'xml'],
  ['text/xml', 'xml'],
]);

export interface ContentType {
  /** Type and subtype in lower case; empty when the header is absent or unreadable. */
  readonly essence: string;
  readonly format: Format | undefined;
  readonly isUtf8: boolean;
}

export function readContentType(text = ''): ContentType {
  const plain = /^([a-z/+-]+)(?:; ?charset=(?:utf|UTF)-8)?$/.exec(text)?.[1];
  if (plain) return { essence: plain, format: FORMATS.get(plain), isUtf8: true };
  try {
    const { essence, params } = new MIMEType(text.length > MAX_TYPE_CHARS ? '' : text);
    return { essence, format: FORMATS.get(essence), isUtf8: /^utf-?8$/i.test(params.get('charset') ?? 'utf-8') };
  } catch {
    return { essence: '', format: undefined, isUtf8: true };
  }
}

/** The format that the client asks for: `_format`, then Accept, then that of its own body. Undefined when we have none. */
export function askedFormat(request: Pick<FhirRequest, 'params' | 'headers'>): Format | undefined {
  // An unescaped `+` in a query arrives as a space.
  const asked = paramValue(request.params, '_format')?.split(';')[0]?.trim().toLowerCase().replace(' ', '+');
  if (asked) return asked === 'json' || asked === 'xml' ? asked : FORMATS.get(asked);
  for (const type of acceptedTypes(request)) {
    if (type === '*/*' || type === 'application/*')
      return readContentType(header(request, 'content-type')).format ?? 'json';
    if (FORMATS.has(type)) return FORMATS.get(type);
  }
  return undefined;
}

/** A Binary is read as its own content, unless the client asks for a FHIR media type. */
export function wantsRawBinary(request: FhirRequest): boolean {
  if (request.type !== 'Binary' || !isRead(request) || paramValue(request.params, '_format')) return false;
  return !acceptedTypes(request).some((type) => type.includes('fhir'));
}

export function answerFormat(request: FhirRequest): Format {
  const format = wantsRawBinary(request)
    ? 'json'
    : (askedFormat(request) ?? (request.type === 'Binary' ? 'json' : undefined));
  if (!format) throw new Refusal('not_acceptable');
  return format;
}

function acceptedTypes(request: Pick<FhirRequest, 'headers'>): string[] {
  const accept = header(request, 'accept')?.toLowerCase() || '*/*';
  return accept === '*/*' || FORMATS.has(accept) ? [accept] : new Negotiator({ headers: { accept } }).mediaTypes();
}
