import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Addresses } from '../src/fhir/addresses.js';
import { changedElements, contentOf } from '../src/fhir/content.js';
import { readDocument } from '../src/fhir/document/read.js';

const addresses = new Addresses('https://public.example/fhir', 'http://server.internal/fhir');
const json = (resource) => readDocument(Buffer.from(JSON.stringify(resource)), 'json').root;
const xml = (text) => readDocument(Buffer.from(text), 'xml').root;

const TASK = {
  resourceType: 'Task',
  id: '1',
  meta: { versionId: '3', lastUpdated: '2026-01-01T00:00:00Z', profile: ['urn:a'], security: [{ code: 'N' }] },
  text: { status: 'generated', div: '<div xmlns="http://www.w3.org/1999/xhtml"><p class="a">A &amp; B</p></div>' },
  contained: [{ resourceType: 'Flag', id: 'f' }],
  extension: [{ url: 'urn:b', valueString: 'b' }],
  status: 'requested',
  _status: { extension: [{ url: 'urn:c', valueBoolean: true }] },
  code: { coding: [{ system: 'urn:d', code: 'd' }] },
  focus: { id: 'x', reference: 'Composition/1' },
  input: [{ valueReference: { reference: 'http://server.internal/fhir/Flag/1' } }, { valueString: 'e' }],
};
const TASK_XML = `<Task xmlns="http://hl7.org/fhir"><id value="1"/>
  <meta><security><code value="N"/></security></meta>
  <text><status value="generated"/>
    <h:div xmlns:h='http://www.w3.org/1999/xhtml'> <h:p class='a'>A &#38; B</h:p> </h:div>
  </text>
  <contained><Flag><id value="f"/></Flag></contained>
  <extension url="urn:b"><valueString value="b"/></extension>
  <status value="requested"><extension url="urn:c"><valueBoolean value="true"/></extension></status>
  <code><coding><system value="urn:d"/><code value="d"/></coding></code>
  <focus id="x"><reference value="https://public.example/fhir/Composition/1"/></focus>
  <input><valueReference><reference value="https://public.example/fhir/Flag/1"/></valueReference></input>
  <input><valueString value="e"/></input>
</Task>`;

test('a round trip through a client changes nothing', () => {
  const reordered = Object.fromEntries(Object.entries({ ...TASK, text: undefined }).reverse());
  for (const written of [json(TASK), json(reordered), xml(TASK_XML)]) {
    assert.deepEqual(changedElements(json(TASK), written, addresses), []);
    assert.deepEqual(changedElements(xml(TASK_XML), written, addresses), []);
  }
});

test('a change in JSON is named by its top-level element', () => {
  for (const [name, changes] of [
    ['meta', { meta: undefined }],
    ['text', { text: { ...TASK.text, div: TASK.text.div.replace('</p>', '<img src="a"/></p>') } }],
    ['contained', { contained: [{ resourceType: 'Goal', id: 'f' }] }],
    ['status', { _status: undefined }],
    ['focus', { focus: { id: 'x', reference: 'https://elsewhere.example/fhir/Composition/1' } }],
    ['_focus', { _focus: { reference: 'Composition/2' } }],
    ['input', { input: TASK.input.toReversed() }],
    ['input', { input: [{ ...TASK.input[0], ...TASK.input[1] }] }],
    ['note', { note: [{ text: 'a' }] }],
  ]) {
    assert.deepEqual(changedElements(json(TASK), json({ ...TASK, ...changes }), addresses), [name]);
  }
});

test('a change in XML is seen in attributes and in markup too', () => {
  for (const [name, from, to] of [
    ['extension', 'urn:b', 'urn:z'],
    ['status', 'urn:c', 'urn:z'],
    ['focus', 'id="x"', 'id="y"'],
    ['text', '; B', '; C'],
    ['code', '<coding>', '<div xmlns="http://www.w3.org/1999/xhtml">a</div><coding>'],
  ]) {
    assert.deepEqual(changedElements(json(TASK), xml(TASK_XML.replace(from, to)), addresses), [name]);
  }
});

test('the small views of a new resource are the same from JSON and XML', () => {
  for (const written of [json(TASK), xml(TASK_XML)]) {
    const { changed, new_codes = {}, new_lengths = {} } = contentOf(undefined, written, addresses);
    assert.deepEqual(changed, ['code', 'contained', 'extension', 'focus', 'input', 'meta', 'status', 'text']);
    assert.deepEqual([new_codes.status, new_codes['code.coding']], [['requested'], ['urn:d|d']]);
    assert.deepEqual([new_lengths['status.extension.url'], new_lengths['contained.resourceType']], [5, 4]);
    assert.ok('text.div' in new_lengths);
  }
});

test('the codes of a resource hold no attachment', () => {
  const data = 'A'.repeat(1000);
  const letter = { resourceType: 'DocumentReference', status: 'current', content: [{ attachment: { data } }] };
  assert.deepEqual(contentOf(json(letter), undefined, addresses).stored_codes, { status: ['current'] });
  assert.deepEqual(contentOf(json({ resourceType: 'Binary', data }), undefined, addresses).stored_codes, {});
});
