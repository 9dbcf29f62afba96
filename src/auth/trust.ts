import { X509Certificate } from 'node:crypto';
import { Refusal } from '../refusal.js';
import { type CertificateIdentity, identityOf, pemBlocks, revocations } from './x509.js';

const CLIENT_AUTHENTICATION = '1.3.6.1.5.5.7.3.2';

/** A certificate that leads to a configured CA, and the time in which that whole path is valid. */
export interface Trusted {
  readonly identity: CertificateIdentity;
  readonly from: number;
  readonly until: number;
}

/**
 * The configured authorities and revocation lists, applied to a certificate that a TLS handshake (ours or the front
 * proxy's) has accepted. This is a second check that can only refuse more, so the lists' signatures need no checking.
 */
export class Trust {
  private readonly authorities: readonly X509Certificate[];
  private readonly isRevoked: (certificate: X509Certificate) => boolean;

  constructor(ca: string, crls: readonly string[]) {
    this.authorities = pemBlocks(ca, 'CERTIFICATE').map((pem) => new X509Certificate(pem));
    this.isRevoked = revocations(crls);
  }

  check(leaf: X509Certificate, intermediates: readonly X509Certificate[]): Trusted {
    const path = pathOf(leaf, [...this.authorities, ...intermediates]);
    if (!path.some((link) => this.authorities.includes(link))) throw invalidCertificate('not from a configured CA');
    if (path.some(this.isRevoked)) throw invalidCertificate('revoked');
    // Node's `keyUsage` is the extended key usage.
    if (leaf.keyUsage && !leaf.keyUsage.includes(CLIENT_AUTHENTICATION)) throw invalidCertificate('not for clients');
    return {
      identity: identityOf(leaf),
      from: Math.max(...path.map(({ validFrom }) => Date.parse(validFrom))),
      until: Math.min(...path.map(({ validTo }) => Date.parse(validTo))),
    };
  }
}

export function invalidCertificate(reason: string): Refusal {
  return new Refusal('certificate_invalid', { reason: `client certificate: ${reason}` });
}

function pathOf(certificate: X509Certificate, candidates: readonly X509Certificate[]): X509Certificate[] {
  const issuers = candidates.filter((it) => it.ca && certificate.checkIssued(it) && certificate.verify(it.publicKey));
  // A renewed CA can be listed beside its expired self.
  const issuer = issuers.find(({ validTo }) => Date.parse(validTo) > Date.now()) ?? issuers[0];
  if (!issuer) return [certificate];
  const rest = candidates.filter((it) => !issuers.includes(it));
  return [certificate, ...pathOf(issuer, rest)];
}
