import { createHash, generateKeyPairSync, type KeyObject, randomBytes, sign, X509Certificate } from 'node:crypto';
import { isIPv4 } from 'node:net';

/** PEM text, fit for the `cert` and `key` of a TLS client or server. `thumbprint` is the `x5t#S256` of RFC 8705. */
export interface Issued {
  cert: string;
  key: string;
  serial: string;
  thumbprint: string;
}

export interface CertificateOptions {
  name?: string;
  /** The subject's serialNumber, which holds the OIN in a PKIoverheid certificate. */
  serialNumber?: string;
  /** The text of a UZI otherName. */
  uzi?: string;
  hosts?: string[];
  /** Start and end of the validity, in days from now. `{ until: -1 }` has expired. */
  from?: number;
  until?: number;
}

/** A certificate authority with fresh P-256 keys, under `parent` or else self-signed. */
export class Authority {
  /** PEM text of this authority's own certificate. */
  readonly cert: string;
  readonly serial: string;
  private readonly subject: Buffer;
  private readonly privateKey: KeyObject;

  constructor(name = 'Test CA', parent?: Authority, options: CertificateOptions = {}) {
    const { publicKey, privateKey } = newKeys();
    this.subject = distinguishedName({ name });
    this.privateKey = privateKey;
    const extensions = [extension('2.5.29.19', sequence(TRUE)), extension('2.5.29.15', der(0x03, Buffer.of(1, 6)))];
    const { cert, serial } = (parent ?? this).certify(this.subject, publicKey, extensions, options);
    this.cert = cert;
    this.serial = serial;
  }

  /** For localhost and 127.0.0.1, unless `hosts` says otherwise. */
  server(options: CertificateOptions = {}): Issued {
    return this.issue('1.3.6.1.5.5.7.3.1', { name: 'localhost', hosts: ['localhost', '127.0.0.1'], ...options });
  }

  client(options: CertificateOptions = {}): Issued {
    return this.issue('1.3.6.1.5.5.7.3.2', { name: 'Test client', ...options });
  }

  /** A revocation list as PEM text. Its next update is due `until` days from now. */
  crl(revoked: { serial: string }[] = [], { until = 7 } = {}): string {
    const entries = revoked.map(({ serial }) => sequence(integer(serial), time(-2)));
    const list = entries.length > 0 ? [der(0x30, Buffer.concat(entries))] : [];
    return this.signed('X509 CRL', sequence(integer('01'), ALGORITHM, this.subject, time(-2), time(until), ...list));
  }

  private issue(purpose: string, options: CertificateOptions): Issued {
    const { publicKey, privateKey } = newKeys();
    const names = (options.hosts ?? []).map((host) =>
      isIPv4(host) ? der(0x87, Buffer.from(host.split('.').map(Number))) : der(0x82, Buffer.from(host)),
    );
    if (options.uzi) names.push(der(0xa0, oid('2.5.5.5'), der(0xa0, der(0x16, Buffer.from(options.uzi)))));
    const extensions = [extension('2.5.29.37', sequence(oid(purpose)))];
    if (names.length > 0) extensions.push(extension('2.5.29.17', sequence(...names)));
    const { cert, serial } = this.certify(distinguishedName(options), publicKey, extensions, options);
    const thumbprint = createHash('sha256').update(new X509Certificate(cert).raw).digest('base64url');
    return { cert, serial, thumbprint, key: privateKey.export({ type: 'pkcs8', format: 'pem' }).toString() };
  }

  private certify(subject: Buffer, key: KeyObject, extensions: Buffer[], options: CertificateOptions) {
    // The top bit is set, as in half of all real serials: DER then needs a leading zero.
    const serial = `C0${randomBytes(8).toString('hex').toUpperCase()}`;
    const body = sequence(
      der(0xa0, integer('02')),
      integer(serial),
      ALGORITHM,
      this.subject,
      sequence(time(options.from ?? -30), time(options.until ?? 30)),
      subject,
      key.export({ type: 'spki', format: 'der' }),
      der(0xa3, sequence(...extensions)),
    );
    return { cert: this.signed('CERTIFICATE', body), serial };
  }

  private signed(label: string, body: Buffer): string {
    const whole = sequence(body, ALGORITHM, der(0x03, Buffer.of(0), sign('sha256', body, this.privateKey)));
    return `-----BEGIN ${label}-----\n${whole.toString('base64').replace(/.{1,64}/g, '$&\n')}-----END ${label}-----\n`;
  }
}

const newKeys = () => generateKeyPairSync('ec', { namedCurve: 'P-256' });
const sequence = (...parts: Buffer[]) => der(0x30, ...parts);
const integer = (hex: string) => der(0x02, Buffer.from(/^[0-7]/.test(hex) ? hex : `00${hex}`, 'hex'));
const extension = (id: string, value: Buffer) => sequence(oid(id), der(0x04, value));
const TRUE = der(0x01, Buffer.of(0xff));
/** ecdsa-with-SHA256 */
const ALGORITHM = sequence(oid('1.2.840.10045.4.3.2'));

function der(tag: number, ...parts: Buffer[]): Buffer {
  const content = Buffer.concat(parts);
  const length = digits(content.length, 256);
  return Buffer.concat([Buffer.of(tag, ...(content.length < 128 ? [] : [128 + length.length]), ...length), content]);
}

function digits(value: number, base: number): number[] {
  return value < base ? [value] : [...digits(Math.floor(value / base), base), value % base];
}

function oid(dotted: string): Buffer {
  const [first = 0, second = 0, ...rest] = dotted.split('.').map(Number);
  const arcs = [first * 40 + second, ...rest].map((arc) => digits(arc, 128));
  return der(
    0x06,
    Buffer.from(arcs.flatMap((arc) => arc.map((digit, i) => (i < arc.length - 1 ? digit + 128 : digit)))),
  );
}

function time(days: number): Buffer {
  const text = new Date(Date.now() + days * 86_400_000).toISOString().replace(/\D/g, '');
  return der(0x17, Buffer.from(`${text.slice(2, 14)}Z`));
}

function distinguishedName({ name = '', serialNumber }: CertificateOptions): Buffer {
  const part = (id: string, tag: number, text: string) => der(0x31, sequence(oid(id), der(tag, Buffer.from(text))));
  return sequence(part('2.5.4.3', 0x0c, name), ...(serialNumber ? [part('2.5.4.5', 0x13, serialNumber)] : []));
}
