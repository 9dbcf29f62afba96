import { type Element, type FhirDocument, Unreadable, valueAt } from './document/document.js';
import { JsonDocument } from './document/json.js';
import type { FhirVersion } from './request/request.js';

// Raw content is judged as the Binary resource that it stands for, so that it needs no rules of its own.

export function binaryResource(
  version: FhirVersion,
  content: Buffer,
  id: string | undefined,
  header: (name: string) => string | undefined,
): FhirDocument {
  const reference = header('x-security-context');
  return new JsonDocument(
    Buffer.from(
      JSON.stringify({
        resourceType: 'Binary',
        id,
        contentType: header('content-type'),
        securityContext: reference ? { reference } : undefined,
        [dataElement(version)]: content.toString('base64'),
      }),
    ),
  );
}

export function binaryContent(binary: Element): { contentType: string; content: Buffer } {
  const contentType = valueAt(binary, 'contentType') ?? 'application/octet-stream';
  if (!/^[\x20-\x7e]+$/.test(contentType)) throw new Unreadable('contentType is not a media type');
  return { contentType, content: Buffer.from(valueAt(binary, 'data') ?? valueAt(binary, 'content') ?? '', 'base64') };
}

/** HAPI can keep a large Binary's content outside its database, and then gives only an extension in its place. */
export function checkHasContent(binary: Element): void {
  if (binary.resourceType !== 'Binary' || (valueAt(binary, 'data') ?? valueAt(binary, 'content'))) return;
  if (
    binary.children().some((child) => /^_?(?:data|content)$/.test(child.name) && child.children('extension').length > 0)
  )
    throw new Unreadable('the Binary has an extension in place of its content, as HAPI gives for externalized content');
}

export function dataElement(version: FhirVersion): string {
  return version === 'R4' ? 'data' : 'content';
}
