import { createHash } from 'node:crypto';
import { asString, type Builtin, compare, decodeUtf8, noValue, printValue, unsupported, type Value } from './values.js';

export const TEXT_BUILTINS: Readonly<Record<string, Builtin>> = {
  sprintf,
  indexof_n: (text, search) => indexes(asString(text), asString(search) || noValue()),
  'strings.count': (text, search) => {
    const pieces = search === '' ? [...asString(text)].length + 2 : asString(text).split(asString(search)).length;
    return BigInt(pieces - 1);
  },
  'strings.any_prefix_match': anyMatch((text, prefix) => text.startsWith(prefix)),
  'strings.any_suffix_match': anyMatch((text, suffix) => text.endsWith(suffix)),
  'urlquery.encode': (text) => encodeQuery(asString(text)),
  'urlquery.decode': (text) => decodeQuery(asString(text)),
  'urlquery.encode_object': encodeObject,
  'urlquery.decode_object': (query) => decodeObject(asString(query)),
  'base64url.encode_no_pad': (text) => Buffer.from(asString(text)).toString('base64url'),
  'hex.encode': (text) => Buffer.from(asString(text)).toString('hex'),
  'hex.decode': (text) => {
    const hex = asString(text);
    return hex.length % 2 === 0 && !/[^\da-f]/i.test(hex) ? decodeUtf8(Buffer.from(hex, 'hex')) : noValue();
  },
  'crypto.sha256': (text) => createHash('sha256').update(asString(text)).digest('hex'),
};

/** Go's `%v`, `%s`, `%q`, `%d`, `%02d` and `%%`. Where Go would print a complaint such as `%!d(…)`, this fails. */
function sprintf(format: Value, values: Value): string {
  const left = Array.isArray(values) ? [...values] : noValue();
  const text = asString(format).replace(/%(?:0([1-9])(?=d))?(.?)/gs, (_, width = 0, verb: string) => {
    if (verb === '%') return '%';
    const value = left.length > 0 ? (left.shift() as Value) : unsupported('a format with too few values');
    if (typeof value === 'bigint' && (verb === 'd' || verb === 'v')) {
      return value < 0n ? `-${String(-value).padStart(width - 1, '0')}` : String(value).padStart(width, '0');
    }
    if (typeof value === 'bigint' || !/^[vsq]$/.test(verb)) unsupported('this verb for this kind of value');
    const printed = typeof value === 'string' ? value : printValue(value, goQuote);
    return verb === 'q' ? goQuote(printed) : printed;
  });
  return left.length === 0 ? text : unsupported('a format with too many values');
}

/** Go and JSON quote Latin text alike. */
function goQuote(text: string): string {
  return /[^\t\n\r -~¡-¬®-ɏ]/.test(text) ? unsupported('quoting text that is not Latin') : JSON.stringify(text);
}

/** In code points, overlaps included. */
function indexes(text: string, search: string): bigint[] {
  const found: bigint[] = [];
  let points = 0;
  let counted = 0;
  for (let at = text.indexOf(search); at >= 0; at = text.indexOf(search, at + 1)) {
    points += [...text.slice(counted, at)].length;
    counted = at;
    found.push(BigInt(points));
  }
  return found;
}

function anyMatch(matches: (text: string, affix: string) => boolean): Builtin {
  const items = (value: Value): Value[] =>
    Array.isArray(value) || value instanceof Set ? [...value] : [asString(value)];
  return (search, base) => {
    const texts = items(search).map(asString);
    // OPA's answer then depends on whether it meets a match first.
    const affixes = items(base).map((item) =>
      typeof item === 'string' ? item : unsupported('a base that is not text'),
    );
    return texts.some((text) => affixes.some((affix) => matches(text, affix)));
  };
}

function encodeQuery(text: string): string {
  const percent = (character: string): string => `%${character.charCodeAt(0).toString(16).toUpperCase()}`;
  return encodeURIComponent(text)
    .replace(/[!'()*]/g, percent)
    .replaceAll('%20', '+');
}

function decodeQuery(text: string): string {
  if (/%(?![\da-f]{2})/i.test(text)) noValue();
  const decode = (escapes: string): string => decodeUtf8(Buffer.from(escapes.replaceAll('%', ''), 'hex'));
  return text.replaceAll('+', ' ').replace(/(?:%..)+/g, decode);
}

function encodeObject(object: Value): string {
  const entries = object instanceof Map ? [...object] : noValue();
  const pairs = entries
    .sort(([a], [b]) => compare(a, b))
    .flatMap(([key, value]) => {
      const name = typeof key === 'string' ? encodeQuery(key) : unsupported('a key that is not text');
      const values = value instanceof Set ? [...value].sort(compare) : Array.isArray(value) ? value : [value];
      return values.map((item) => `${name}=${encodeQuery(asString(item))}`);
    });
  return pairs.join('&');
}

function decodeObject(query: string): Value {
  const pairs = query.includes(';') ? noValue() : query.split('&');
  if (pairs.length > 1000) unsupported('a query of more than 1000 parameters');
  const object = new Map<Value, Value[]>();
  for (const pair of pairs.filter(Boolean)) {
    const [key = '', ...value] = pair.split('=');
    const name = decodeQuery(key);
    object.set(name, [...(object.get(name) ?? []), decodeQuery(value.join('='))]);
  }
  return object;
}
