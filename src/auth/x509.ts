import type { X509Certificate } from 'node:crypto';
import { sha256 } from './common.js';

// Node shows neither an otherName nor the entries of a revocation list, so this file reads those two from DER.
// It only sees certificates whose signature was verified, and the operator's own lists.

/** `subject.properties.client_certificate` in the policy input. */
export interface CertificateIdentity {
  readonly subject: string;
  readonly issuer: string;
  readonly serial: string;
  /** As in `x5t#S256`: the SHA-256 of the certificate, in base64url. */
  readonly thumbprint: string;
  /** In a PKIoverheid certificate, the OIN. */
  readonly subject_serial_number?: string;
  readonly uzi?: { readonly number: string; readonly card_type: string; readonly ura: string; readonly role: string };
}

interface Element {
  readonly tag: number;
  readonly content: Buffer;
}

const [INTEGER, SEQUENCE, OTHER_NAME, EXTENSIONS] = [0x02, 0x30, 0xa0, 0xa3];
const SUBJECT_ALT_NAME_OID = '551d11';
const UZI_OID = '550505';
/** CA, version, UZI number, card type, subscriber number (the URA), role, AGB code. */
const UZI = /^[\d.]+-\d+-(?<number>\d+)-(?<card_type>[A-Z])-(?<ura>\d+)-(?<role>[\d.]+)-\d+$/;

export function pemBlocks(text: string, label: 'CERTIFICATE' | 'X509 CRL'): string[] {
  return text.match(new RegExp(`-----BEGIN ${label}-----[^-]+-----END ${label}-----`, 'g')) ?? [];
}

export function identityOf(certificate: X509Certificate): CertificateIdentity {
  const serialNumber = (certificate.toLegacyObject().subject as { serialNumber?: unknown } | undefined)?.serialNumber;
  const uzi = uziOf(certificate);
  return {
    subject: (certificate.subject ?? '').replaceAll('\n', ', '),
    issuer: certificate.issuer.replaceAll('\n', ', '),
    serial: certificate.serialNumber,
    thumbprint: sha256(certificate.raw),
    ...(typeof serialNumber === 'string' && { subject_serial_number: serialNumber }),
    ...(uzi && { uzi }),
  };
}

/** Reads revocation lists. The result tells whether one of them names a certificate. */
export function revocations(crls: readonly string[]): (certificate: X509Certificate) => boolean {
  const lists = crls
    .flatMap((text) => pemBlocks(text, 'X509 CRL'))
    .map((pem) => {
      const [, issuer, entries] = signedFields(Buffer.from(pem.split('-----')[2] ?? '', 'base64')).filter(isSequence);
      return { issuer: hex(issuer), serials: new Set(inside(entries).map((entry) => hex(inside(entry)[0]))) };
    });
  return (certificate) => {
    const fields = signedFields(certificate.raw);
    const serial = hex(fields.find(({ tag }) => tag === INTEGER));
    const issuer = hex(fields.filter(isSequence)[1]);
    return lists.some((list) => list.issuer === issuer && list.serials.has(serial));
  };
}

function uziOf(certificate: X509Certificate): CertificateIdentity['uzi'] {
  const extensions = inside(inside(signedFields(certificate.raw).find(({ tag }) => tag === EXTENSIONS))[0]);
  const altNames = extensions.map(inside).find(([id]) => hex(id) === SUBJECT_ALT_NAME_OID);
  const otherNames = inside(inside(altNames?.at(-1))[0]).filter(({ tag }) => tag === OTHER_NAME);
  const [name, second] = otherNames.map(inside).filter(([id]) => hex(id) === UZI_OID);
  const parts = second ? undefined : UZI.exec(inside(name?.[1])[0]?.content.toString('latin1') ?? '')?.groups;
  return parts && ({ ...parts } as CertificateIdentity['uzi']);
}

/** A certificate and a revocation list both start with the sequence of fields that is signed (RFC 5280). */
function signedFields(der: Buffer): Element[] {
  return inside(inside(inside({ tag: 0, content: der })[0])[0]);
}

function inside(parent: Element | undefined): Element[] {
  const elements: Element[] = [];
  for (let at = 0; parent && at < parent.content.length; ) {
    const { content } = parent;
    const first = content.readUInt8(at + 1);
    const start = at + 2 + (first < 0x80 ? 0 : first - 0x80);
    const end = start + (first < 0x80 ? first : content.readUIntBE(at + 2, first - 0x80));
    if (end > content.length) throw new RangeError('a DER element runs past its parent');
    elements.push({ tag: content.readUInt8(at), content: content.subarray(start, end) });
    at = end;
  }
  return elements;
}

function isSequence({ tag }: Element): boolean {
  return tag === SEQUENCE;
}

function hex(element: Element | undefined): string {
  return element?.content.toString('hex') ?? '';
}
