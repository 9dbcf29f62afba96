// Reads Mitz's answer. An answer holds BSNs, so no reason given here quotes it.
import { isUtf8 } from 'node:buffer';
import { SaxesParser, type SaxesTagNS } from 'saxes';
import { Refusal } from '../../refusal.js';
import { ATTRIBUTES, type Field, HL7, type MitzQuestion, SOAP, WSA, XACML } from './question.js';

export const ANSWER_ACTION =
  'http://schemas.otv.nl/toestemmingsregister/XACMLAuthzDecisionQuery/IGeslotenAutorisatievraagService/XACMLAuthzDecisionQueryResponse';
export const STATUS_OK = 'urn:oasis:names:tc:xacml:1.0:status:ok';
export const MAX_ANSWER_BYTES = 1024 * 1024;
const MAX_DEPTH = 64;

/** The elements that we read: name -> [namespace, parent, how often it may occur]. One category gives one Result. */
const ELEMENTS: ReadonlyMap<string, readonly [string, string | undefined, 'once' | 'many']> = new Map([
  ['Envelope', [SOAP, undefined, 'once']],
  ['Header', [SOAP, 'Envelope', 'once']],
  ['Action', [WSA, 'Header', 'once']],
  ['RelatesTo', [WSA, 'Header', 'once']],
  ['Body', [SOAP, 'Envelope', 'once']],
  ['Response', [XACML, 'Body', 'once']],
  ['Result', [XACML, 'Response', 'once']],
  ['Decision', [XACML, 'Result', 'once']],
  ['Status', [XACML, 'Result', 'once']],
  ['StatusCode', [XACML, 'Status', 'once']],
  ['AssociatedAdvice', [XACML, 'Result', 'once']],
  ['PolicyIdentifierList', [XACML, 'Result', 'once']],
  ['Attributes', [XACML, 'Result', 'many']],
  ['Attribute', [XACML, 'Attributes', 'many']],
  ['AttributeValue', [XACML, 'Attribute', 'many']],
  ['InstanceIdentifier', [HL7, 'AttributeValue', 'many']],
  ['CodedValue', [HL7, 'AttributeValue', 'many']],
]);

/** Other elements are passed over inside these, and refused elsewhere: XACML forbids ignoring Obligations. */
const SKIPPED = '(skipped)';
const OPEN_ENDED = new Set([SKIPPED, 'Header', 'Status', 'StatusCode', 'AssociatedAdvice', 'PolicyIdentifierList']);

/** What the Result must echo, by AttributeId. */
const ECHOES: ReadonlyMap<string, { field: Field; name: string }> = new Map([
  [ATTRIBUTES.bsn[0], { field: 'bsn', name: 'patient' }],
  [ATTRIBUTES.holderUra[0], { field: 'holderUra', name: 'data holder' }],
  [ATTRIBUTES.category[0], { field: 'category', name: 'category' }],
]);

export function unusable(reason: string): Refusal {
  return new Refusal('mitz_unavailable', { reason: `Mitz: ${reason}` });
}

/** True for Permit and false for Deny, about this very question. All else throws the Refusal `mitz_unavailable`. */
export function readAnswer(body: Buffer, question: MitzQuestion, messageId: string): boolean {
  if (!isUtf8(body)) throw unusable('the answer is not UTF-8');
  const reader = new AnswerReader(question);
  const parser = new SaxesParser({ xmlns: true, position: false });
  const refuse = (reason: string) => (): never => {
    throw unusable(reason);
  };
  parser.on('error', refuse('the answer is not well-formed XML'));
  parser.on('doctype', refuse('the answer has a DOCTYPE'));
  parser.on('opentag', (tag) => reader.open(tag));
  parser.on('closetag', () => reader.close());
  parser.on('text', (text) => reader.text(text));
  parser.on('cdata', (text) => reader.text(text));
  parser.write(body.toString()).close();
  return reader.permit(messageId);
}

class AnswerReader {
  private readonly path: string[] = [];
  /** The text of each element that may occur once. */
  private readonly texts = new Map<string, string>();
  private readonly echoes: Field[] = [];
  private attributeId = '';

  constructor(private readonly question: MitzQuestion) {}

  open(tag: SaxesTagNS): void {
    const name = this.nameOf(tag);
    if (this.path.push(name) > MAX_DEPTH) throw unusable('the answer is nested too deeply');
    if (name === 'Attribute') this.attributeId = tag.attributes.AttributeId?.value ?? '';
    else if (name === 'InstanceIdentifier') this.echo('II', tag.attributes.root, tag.attributes.extension);
    else if (name === 'CodedValue') this.echo('CV', tag.attributes.codeSystem, tag.attributes.code);
    else if (name === 'StatusCode' && tag.attributes.Value?.value !== STATUS_OK) this.texts.set(name, 'not ok');
  }

  close(): void {
    this.path.pop();
  }

  text(text: string): void {
    const name = this.path.at(-1);
    if (name === 'Decision' || name === 'Action' || name === 'RelatesTo') {
      this.texts.set(name, this.texts.get(name) + text);
    } else if (name === 'AttributeValue' && ECHOES.has(this.attributeId) && text.trim()) {
      throw unusable('the answer echoes text in place of an identifier or code');
    }
  }

  permit(messageId: string): boolean {
    const textOf = (name: string): string | undefined => this.texts.get(name)?.trim();
    if ((textOf('Action') ?? ANSWER_ACTION) !== ANSWER_ACTION) throw unusable('the answer has another wsa:Action');
    if ((textOf('RelatesTo') ?? messageId) !== messageId) throw unusable('the answer relates to another question');
    const decision = textOf('Decision');
    if (decision === 'Indeterminate' || decision === 'NotApplicable') throw unusable(`the decision is ${decision}`);
    if (decision !== 'Permit' && decision !== 'Deny') throw unusable('the answer holds no decision');
    if (textOf('StatusCode')) throw unusable('the status of the decision is not ok');
    for (const { field, name } of ECHOES.values()) {
      if (!this.echoes.includes(field)) throw unusable(`the answer does not say which ${name} it is about`);
    }
    return decision === 'Permit';
  }

  private nameOf({ local, uri }: SaxesTagNS): string {
    const parent = this.path.at(-1);
    const element = ELEMENTS.get(local);
    if (element?.[0] !== uri || element[1] !== parent) {
      if (parent && OPEN_ENDED.has(parent)) return SKIPPED;
      if (local === 'Fault' && uri === SOAP) throw unusable('the answer is a SOAP fault');
      throw unusable(`the answer has an unexpected element ${parent ? `in ${parent}` : 'as its root'}`);
    }
    if (element[2] === 'once') {
      if (this.texts.has(local)) throw unusable(`the answer has more than one ${local}`);
      this.texts.set(local, '');
    }
    return local;
  }

  private echo(type: 'II' | 'CV', system?: { value: string }, code?: { value: string }): void {
    const echo = ECHOES.get(this.attributeId);
    if (!echo) return;
    const [, askedType, askedSystem] = ATTRIBUTES[echo.field];
    if (type !== askedType || system?.value !== askedSystem || code?.value !== this.question[echo.field]) {
      throw unusable(`the answer is about another ${echo.name}`);
    }
    if (this.echoes.includes(echo.field)) throw unusable(`the answer names the ${echo.name} twice`);
    this.echoes.push(echo.field);
  }
}
