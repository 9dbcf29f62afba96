// An operation's Parameters are judged as the parameters of a URL, and the body for the server is rebuilt from those.

import { type Element, Unreadable, valueAt } from '../document/document.js';
import { type Members, Verbatim } from '../document/serialize.js';
import { checkedParam } from './params.js';
import type { Param } from './request.js';

/** The element that holds the second half of `system|…`. */
const TOKEN_PART: Readonly<Record<string, string>> = { valueIdentifier: 'value', valueCoding: 'code' };
const NUMBERS = /^value(?:Integer|PositiveInt|UnsignedInt|Decimal)$/;

export function readParameters(resource: Element): Param[] {
  return resource.children('parameter').map((parameter) => {
    const [element, ...more] = parameter.children().filter(({ name }) => /^(?:value|resource|part)/.test(name));
    if (!element || more.length > 0) throw new Unreadable('Each parameter needs one value');
    const text = /^value[A-Z][A-Za-z0-9]*$/.test(element.name) ? textOf(element) : undefined;
    if (text === undefined) throw new Unreadable('A parameter must be a primitive, Identifier, Coding or Reference');
    return { ...checkedParam(valueAt(parameter, 'name') ?? '', text), element: element.name };
  });
}

/** For JSON only, in which a number keeps its text. */
export function writeParameters(params: readonly Param[]): Members {
  const parameter = params.map(({ name, value, element = 'valueString' }) => ({
    name,
    [element]: typedValue(element, value),
  }));
  return { resourceType: 'Parameters', parameter: parameter.length > 0 ? parameter : undefined };
}

function textOf(element: Element): string | undefined {
  const part = TOKEN_PART[element.name];
  if (part) return `${valueAt(element, 'system') ?? ''}|${valueAt(element, part) ?? ''}`;
  return element.name === 'valueReference' ? valueAt(element, 'reference') : element.value;
}

function typedValue(element: string, text: string): Members[string] {
  const part = TOKEN_PART[element];
  if (part) {
    const [system, code] = text.split(/\|(.*)/);
    return { system: system || undefined, [part]: code || undefined };
  }
  if (element === 'valueReference') return { reference: text };
  const isLiteral =
    element === 'valueBoolean' ? /^(?:true|false)$/.test(text) : NUMBERS.test(element) && isNumber(text);
  return isLiteral ? new Verbatim(text) : text;
}

function isNumber(text: string): boolean {
  return /^-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?$/.test(text);
}
