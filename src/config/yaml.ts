import { dirname } from 'node:path';
import { type Document, type ErrorCode, isMap, isNode, isScalar, isSeq, LineCounter, parseDocument, visit } from 'yaml';
import type { z } from 'zod';
import { decodeText } from './encoding.js';
import type { Files } from './files.js';
import { describeKey, didYouMean, Invalid, type KeyPath, type Problem } from './problems.js';
import { parseFrom } from './values.js';

const QUOTE_IT = 'Check the indentation, and put single quotes around a value that holds any of : # { [ * & ! | > % @';

/** In our words, because the parser's own can quote the file, and so a secret. */
const SYNTAX: Partial<Record<ErrorCode, readonly [string, string]>> = {
  DUPLICATE_KEY: ['this key is given twice', 'Remove one.'],
  MULTIPLE_DOCS: ['a second YAML document starts here', 'Give each its own file.'],
  BAD_DQ_ESCAPE: ['a backslash between double quotes starts an escape', 'Use single quotes.'],
  MISSING_CHAR: ['a closing quote, a bracket, a colon or a space is missing here or above', QUOTE_IT],
};

/** What comes along with pasting. The parser stumbles over it lines later, and for another reason. */
const PASTED: readonly (readonly [RegExp, string, string])[] = [
  [/^ *\t[ \t]*[^\s#]/m, 'a tab is used to indent', 'Use spaces.'],
  [/^ *(?:-|(?:- )?[\w.-]+:)?\u00A0/m, 'a no-break space stands where a space belongs', 'Type the spaces again.'],
  [/^```/m, 'this is a Markdown fence', 'Remove the lines with ```.'],
];

const EXPECTED: Readonly<Record<string, string>> = { object: 'keys with values', record: 'keys with values' };

/** One YAML file: its value under a schema, and the line of each key. */
export class YamlFile {
  readonly problems: Problem[] = [];
  /** With `${VAR}` filled in, and not yet checked. Undefined when the file is not YAML. */
  readonly raw: unknown;
  private readonly lines = new LineCounter();
  private readonly document: Document | undefined;

  constructor(
    readonly file: string,
    private readonly files: Files,
  ) {
    try {
      const options = { schema: 'failsafe', merge: true, prettyErrors: false, logLevel: 'error' } as const;
      const text = decodeText(files.read(file, 'the file'));
      this.document = parseDocument(text, { ...options, lineCounter: this.lines });
      if (this.prepare(this.document, text)) this.raw = this.expand(this.document.toJS() ?? '', []);
    } catch (error) {
      const { message, suggestion } = error instanceof Invalid ? error : new Invalid('is not valid YAML', QUOTE_IT);
      this.problems.push({ file, cause: message, suggestion });
    }
  }

  /** Undefined when the file has problems. */
  parse<T>(schema: z.ZodType<T>): T | undefined {
    if (this.raw === undefined) return undefined;
    const result = parseFrom({ folder: dirname(this.file), files: this.files }, schema, this.raw);
    const unexpanded = new Set(this.problems.map(({ key }) => key));
    const found = result.error?.issues.flatMap((issue) => this.explain(issue)) ?? [];
    this.problems.push(...found.filter(({ key }) => !unexpanded.has(key)));
    this.problems.sort((a, b) => (a.line ?? 0) - (b.line ?? 0));
    return this.problems.length === 0 ? result.data : undefined;
  }

  /** A key that is absent gets the line of the nearest key above it. */
  problemAt(path: KeyPath, cause: string, suggestion?: string): Problem {
    let node: unknown = this.document?.contents;
    let offset = 0;
    for (const key of path) {
      const pair = isMap(node) ? node.items.find((item) => isScalar(item.key) && item.key.value === key) : undefined;
      // A single item stands for a list of one.
      node = typeof key === 'number' ? (isSeq(node) ? node.items[key] : node) : pair?.value;
      const start = pair?.key ?? node;
      if (isNode(start)) offset = start.range?.[0] ?? offset;
    }
    const line = this.document && this.lines.linePos(offset).line;
    return { file: this.file, line, key: describeKey(path), cause, suggestion };
  }

  /** False when the file is not well-formed. */
  private prepare(document: Document, text: string): boolean {
    const add = (offset: number, [cause, suggestion]: readonly [string, string]): void => {
      const { line } = this.lines.linePos(offset);
      if (this.problems.at(-1)?.line !== line) this.problems.push({ file: this.file, line, cause, suggestion });
    };
    for (const [pattern, ...problem] of document.errors.length > 0 ? PASTED : []) {
      if (pattern.test(text)) add(text.search(pattern), problem);
    }
    if (this.problems.length > 0) return false;
    // A warning counts too: an unquoted password that starts with ! would be read as a tag, and dropped.
    for (const { code, pos } of [...document.errors, ...document.warnings]) {
      add(pos[0], SYNTAX[code] ?? ['this is not valid YAML', QUOTE_IT]);
    }
    visit(document, {
      // Tools write these for "no value". As text they would become an audience or a folder called null.
      Scalar: (role, node) => {
        if (role !== 'key' && node.type === 'PLAIN' && /^(?:~|null)$/i.test(String(node.value))) node.value = '';
      },
      Alias: (_, alias) => {
        if (!alias.resolve(document))
          add(alias.range?.[0] ?? 0, ['a value starts with * but names no anchor', QUOTE_IT]);
      },
    });
    return this.problems.length === 0;
  }

  /** After parsing, so that a variable's content can never become structure. */
  private expand(value: unknown, path: KeyPath): unknown {
    if (path.length > 16) throw new Invalid('is nested too deeply', 'Look for an anchor that holds itself.');
    if (Array.isArray(value)) return value.map((item, index) => this.expand(item, [...path, index]));
    if (value !== null && typeof value === 'object') {
      return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, this.expand(item, [...path, key])]));
    }
    const fail = (cause: string, suggestion: string): string => {
      this.problems.push(this.problemAt(path, cause, suggestion));
      return '';
    };
    const text = String(value ?? '');
    if (text.includes('\uFFFD')) return fail('holds bytes that are not UTF-8', 'Save the file as UTF-8.');
    return text.replace(/\$\$\{|\$\{(?:([A-Za-z_]\w*)\})?/g, (match, name: string | undefined) => {
      if (match === '$${') return '${';
      if (!name)
        return fail('holds a ${ that starts no variable name', 'Defaults are not read. Write $${ for the text itself.');
      const content = Object.hasOwn(process.env, name) ? process.env[name] : undefined;
      // A secret that was made with `echo` ends in a line break.
      const filled = content?.replace(/\r?\n$/, '');
      if (filled === undefined) return fail(`the environment variable ${name} is not set`, 'Set it.');
      return filled === '' && match === text ? fail(`the environment variable ${name} is empty`, 'Set it.') : filled;
    });
  }

  private explain(issue: z.core.$ZodIssue): Problem[] {
    const at = (cause: string, suggestion?: string): Problem[] => [this.problemAt(issue.path, cause, suggestion)];
    if (issue.code === 'unrecognized_keys') {
      const known = issue.message.split(' ');
      return issue.keys.map((key) => this.problemAt([...issue.path, key], 'unknown key', didYouMean(key, known)));
    }
    if (issue.code === 'custom') return at(issue.message, issue.params?.suggestion);
    if (issue.code === 'too_small') return at('is empty', 'Give at least one.');
    if (issue.input === undefined) return at('is missing', 'Add it.');
    const expected = (issue.code === 'invalid_type' && EXPECTED[issue.expected]) || 'a single value';
    return at(`must be ${expected}`, 'Check the indentation, and the space after each colon.');
  }
}
