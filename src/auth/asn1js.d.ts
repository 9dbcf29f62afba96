// The library ships no types. This is the part of it that x509.ts uses.
declare module '@lapo/asn1js' {
  export class ASN1 {
    static decode(der: Uint8Array): ASN1;
    /** The elements inside, also those that an OCTET STRING wraps. */
    readonly sub: ASN1[] | null;
    /** Such as `SEQUENCE`, or `[3]` for a context-specific tag. */
    typeName(): string;
    /** The value as text. An object identifier is followed by its names, on further lines. */
    content(): string | null;
    /** The whole encoding. */
    toHexString(): string;
  }
}
