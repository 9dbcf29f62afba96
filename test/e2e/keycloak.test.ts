import assert from 'node:assert/strict';
import { after, describe, test } from 'node:test';
import { decodeJwt } from 'jose';
import { newKey } from '../support/auth.js';
import { assertRefused, PUBLIC_URL, startPep } from '../support/pep.js';
import { A, findPatient } from '../support/records.js';
import { CLIENT_SECRET, startKeycloak } from './harness/keycloak.js';

const SEARCH = findPatient(A.bsn);

const keycloak = await startKeycloak(PUBLIC_URL);
after(keycloak.stop);

const issuer = { issuer: keycloak.issuer, qualifications: ['pzp_gf'], claims: { subject_role: 'realm_access.roles' } };
const WAYS = {
  'verified here': { jwks_url: `${keycloak.issuer}/protocol/openid-connect/certs` },
  'by introspection': {
    introspection_url: `${keycloak.tokenUrl}/introspect`,
    audience: PUBLIC_URL,
    client_id: 'fhir-pep',
    client_secret: CLIENT_SECRET,
  },
};

for (const [way, settings] of Object.entries(WAYS)) {
  describe(`Keycloak's tokens, ${way}`, async () => {
    const pep = await startPep({ holder: { issuers: [{ ...issuer, ...settings }] } });
    after(pep.stop);

    async function assertTurnedAway(token: string, code: string) {
      pep.reset();
      assertRefused(await pep.get(SEARCH, { token }), 401, code);
      assert.deepEqual([pep.fhir.requests, pep.mitz.questions], [[], []]);
    }

    test('a Bearer token is served, and Mitz and the log learn who asked', async () => {
      const response = await pep.get(SEARCH, { token: (await keycloak.logIn('bearer')).access_token });
      const { reason, subject } = pep.recordOf(response);
      assert.equal(response.status, 200, reason);
      const [{ practitioner, role, requesterUra, requesterType }] = pep.mitz.questions;
      assert.deepEqual([practitioner, role, requesterUra, requesterType], ['000012345', '01.015', '00000020', 'V6']);
      assert.deepEqual([subject.client_id, subject.subject_name], ['bearer', 'Zoë de Vries']);
    });

    test('a DPoP token is served with its proof only', async () => {
      const key = await newKey();
      const dpop = await key.proof('', { htm: 'POST', htu: keycloak.tokenUrl, ath: undefined });
      const { access_token: token } = await keycloak.logIn('bound', { dpop });
      const headers = {
        authorization: `DPoP ${token}`,
        dpop: await key.proof(token, { htu: `${PUBLIC_URL}/Patient` }),
      };
      const response = await pep.get(SEARCH, { token: null, headers });
      assert.equal(response.status, 200, pep.recordOf(response).reason);
      await assertTurnedAway(token, 'proof_invalid');
    });

    test('the ID token and the refresh token are refused', async () => {
      const { id_token: id, refresh_token: refresh } = await keycloak.logIn('bearer');
      assert.ok(decodeJwt(id).aud?.includes(PUBLIC_URL));
      await assertTurnedAway(id, 'token_invalid');
      await assertTurnedAway(refresh, 'token_invalid');
    });
  });
}
