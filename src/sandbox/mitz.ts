import type { RequestListener } from 'node:http';
import { SaxesParser } from 'saxes';
import { ANSWER_ACTION, STATUS_OK } from '../context/mitz/answer.js';
import {
  ATTRIBUTES,
  HL7,
  type MitzQuestion,
  QUESTION_PATH,
  SOAP,
  WSA,
  writeAttributes,
  XACML,
} from '../context/mitz/question.js';
import { escapeXml } from '../fhir/document/serialize.js';
import { listenerOf, text } from './listener.js';

export type { MitzQuestion };
export type MitzDecision = 'Permit' | 'Deny' | 'Indeterminate';

const FIELD_BY_ID = new Map(Object.entries(ATTRIBUTES).map(([field, [id]]) => [id, field]));
const REQUIRED = Object.keys(ATTRIBUTES).filter((field) => field !== 'mandated');

/** A stand-in for Mitz that answers the closed authorization question, under any base path. */
export function createMitz(decide: (question: MitzQuestion) => MitzDecision | Promise<MitzDecision>): RequestListener {
  return listenerOf(async ({ pathname }, body, { method }) => {
    if (!pathname.endsWith(QUESTION_PATH)) return text(404, `Mitz serves ${QUESTION_PATH}.`);
    if (method !== 'POST') return text(405, 'A question is sent with POST.');
    const { question, messageId } = readQuestion(body);
    const answer = writeAnswer(question, await decide(question), messageId);
    return { status: 200, type: 'application/soap+xml; charset=utf-8', body: answer };
  });
}

/** Mitz's answer, with the echoes that the question asks for. */
export function writeAnswer(question: Partial<MitzQuestion>, decision: string, relatesTo?: string): string {
  const { bsn, holderType, holderUra, category, role, practitioner } = question;
  return (
    `<s:Envelope xmlns:s="${SOAP}" xmlns:a="${WSA}"><s:Header>` +
    `<a:Action s:mustUnderstand="1">${ANSWER_ACTION}</a:Action>` +
    (relatesTo ? `<a:RelatesTo>${escapeXml(relatesTo)}</a:RelatesTo>` : '') +
    `</s:Header><s:Body><x:Response xmlns:x="${XACML}" xmlns:hl7="${HL7}"><x:Result>` +
    `<x:Decision>${escapeXml(decision)}</x:Decision><x:Status><x:StatusCode Value="${STATUS_OK}"/></x:Status>` +
    writeAttributes({ bsn, holderType, holderUra, category, role, practitioner }) +
    '</x:Result></x:Response></s:Body></s:Envelope>'
  );
}

/** Throws when the XML is broken or lacks a field. */
export function readQuestion(xml: string): { question: MitzQuestion; messageId: string } {
  const values: Record<string, string | undefined> = {};
  const parser = new SaxesParser({ xmlns: true });
  let field: string | undefined;
  let inMessageId = false;
  let messageId = '';
  parser.on('opentag', ({ uri, local, attributes }) => {
    inMessageId = uri === WSA && local === 'MessageID';
    if (uri === XACML && local === 'Attribute') field = FIELD_BY_ID.get(attributes.AttributeId?.value ?? '');
    if (uri === HL7 && field) values[field] = (attributes.extension ?? attributes.code)?.value;
  });
  parser.on('text', (content) => {
    if (inMessageId) messageId += content.trim();
  });
  parser.write(xml).close();
  const missing = REQUIRED.filter((name) => !values[name]);
  if (missing.length > 0) throw new Error(`The question lacks ${missing.join(', ')}.`);
  return { question: values as unknown as MitzQuestion, messageId };
}
