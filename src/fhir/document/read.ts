import { isUtf8 } from 'node:buffer';
import { type FhirDocument, type Format, Unreadable } from './document.js';
import { JsonDocument } from './json.js';
import { XmlDocument } from './xml.js';

/** Throws Unreadable. The root has no `resourceType` when the text is not a resource. */
export function readDocument(bytes: Buffer, format: Format): FhirDocument {
  return format === 'json' ? new JsonDocument(utf8(bytes)) : new XmlDocument(readText(bytes));
}

export function readText(bytes: Buffer): string {
  return utf8(bytes).toString();
}

/** Without the byte order mark. */
function utf8(bytes: Buffer): Buffer {
  if (!isUtf8(bytes)) throw new Unreadable('the text is not UTF-8');
  return bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf ? bytes.subarray(3) : bytes;
}
