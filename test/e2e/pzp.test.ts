import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import { assertRefused, PUBLIC_URL, startPep } from '../support/pep.js';
import { findDirectives, findPatient } from '../support/records.js';
import { startHapi } from './harness/hapi.js';

const hapi = await startHapi('R4');
const pep = await startPep({ holder: { fhir: { url: hapi.url } } });
pep.mitz.decide = ({ bsn }) => (bsn === '111222333' ? 'Permit' : 'Deny');
after(() => pep.stop().then(hapi.stop));

const direct = (path, format = 'json') =>
  fetch(`${hapi.url}${path.replaceAll('|', '%7C')}&_format=${format}`).then((response) => response.text());
const idOf = async (bsn) => JSON.parse(await direct(findPatient(bsn))).entry[0].resource.id;
/** A search has its own id, time and link. From the first entry on, the text must be HAPI's. */
const entryText = (text) => text.slice(text.search(/"entry"|<entry>/)).replaceAll(hapi.url, PUBLIC_URL);

test("the guide's two requests give van Putten and her directive exactly as HAPI does", async () => {
  for (const path of [findPatient('111222333'), findDirectives(await idOf('111222333'))]) {
    for (const format of ['json', 'xml']) {
      const { status, text } = await pep.get(`${path}&_format=${format}`);
      assert.equal(status, 200);
      assert.match(text, /fullUrl/);
      assert.equal(entryText(text), entryText(await direct(path, format)));
    }
  }
});

test('they give 403 for Pietersen, who has both and has not consented', async () => {
  for (const path of [findPatient('999911120'), findDirectives(await idOf('999911120'))]) {
    assert.equal(JSON.parse(await direct(path)).total, 1);
    assertRefused(await pep.get(path), 403, 'not_allowed');
  }
});
