import { isUtf8 } from 'node:buffer';
import { type FhirDocument, type Format, Unreadable } from './document.js';
import { JsonDocument } from './json.js';
import { XmlDocument } from './xml.js';

/** Throws Unreadable. The root has no `resourceType` when the text is not a resource. */
export function readDocument(bytes: Buffer, format: Format): FhirDocument {
  const text = readText(bytes);
  return format === 'json' ? new JsonDocument(text) : new XmlDocument(text);
}

export function readText(bytes: Buffer): string {
  if (!isUtf8(bytes)) throw new Unreadable('the text is not UTF-8');
  const hasByteOrderMark = bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf;
  return bytes.toString('utf8', hasByteOrderMark ? 3 : 0);
}
