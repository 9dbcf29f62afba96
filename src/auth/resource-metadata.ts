// OAuth 2.0 Protected Resource Metadata (RFC 9728): where a client learns which issuers a holder trusts.

import type { HolderConfig } from '../config/schema.js';
import { ALGORITHMS } from './common.js';
import { DETAILS_TYPE } from './national.js';

/** It stands between the origin and the holder's base path. */
export const METADATA_PATH = '/.well-known/oauth-protected-resource';

export function metadataUrl(publicUrl: string): string {
  const { origin } = new URL(publicUrl);
  return origin + METADATA_PATH + publicUrl.slice(origin.length);
}

export function resourceMetadata(holder: HolderConfig, takesCertificates: boolean): object {
  const now = Date.now() / 1000;
  const mandates = holder.mandates.filter(({ nbf, exp }) => nbf <= now && now < exp).map(({ text }) => text);
  return {
    resource: holder.public_url,
    authorization_servers: holder.issuers.map(({ issuer }) => issuer),
    bearer_methods_supported: ['header'],
    tls_client_certificate_bound_access_tokens: takesCertificates,
    dpop_signing_alg_values_supported: ALGORITHMS,
    authorization_details_types_supported: [DETAILS_TYPE],
    // A member of the national draft's own.
    ...(mandates.length > 0 && { attestations: { 'URA-signed-mandate': mandates } }),
  };
}
