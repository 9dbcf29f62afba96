// Text files as operators save them: UTF-8 or UTF-16, with or without a byte-order mark, and with any line ending.

import { isUtf8 } from 'node:buffer';
import { Invalid } from './problems.js';

/** A quoted text, which may hold a `#`, or else a comment, as Rego and YAML write them. */
const TEXT_OR_COMMENT = /("(?:[^"\\\n]|\\.)*"|`[^`]*`|'[^'\n]*')|(?<!\S)#.*/g;

/** Undefined for a legacy code page, which a file does not name. */
export function encodingOf(bytes: Buffer): string | undefined {
  const [first, second] = bytes;
  if ((first === 0xff && second === 0xfe) || second === 0) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || first === 0) return 'utf-16be';
  return isUtf8(bytes) ? 'utf-8' : undefined;
}

/** By default, the letters of a legacy code page become U+FFFD. */
export function decodeText(bytes: Buffer, legacy = 'utf-8'): string {
  const decoder = new TextDecoder(encodingOf(bytes) ?? legacy);
  // As a stream, because some versions of Node otherwise take Windows-1252 for Latin-1.
  return (decoder.decode(bytes, { stream: true }) + decoder.decode()).replace(/\r\n?/g, '\n');
}

/** Rego and its data. A code page is not guessed here: a wrong guess would take a name off a block list. */
export function decodeRules(bytes: Buffer, file: string): string {
  const text = decodeText(bytes);
  const lines = encodingOf(bytes) ? [] : text.replace(TEXT_OR_COMMENT, '$1').split('\n');
  const line = lines.findIndex((it) => it.includes('\uFFFD')) + 1;
  if (line > 0) throw new Invalid(`line ${line} of ${file} holds bytes that are not UTF-8`, 'Save the file as UTF-8.');
  return text;
}

/**
 * JSON or XML in which letters beyond ASCII allow nothing, such as the prose of a CapabilityStatement or the claims of
 * a dry run. A legacy code page is taken for that of Dutch Windows. XML loses a declaration that is no longer true.
 */
export function toUtf8(bytes: Buffer): Buffer {
  return Buffer.from(decodeText(bytes, 'windows-1252').replace(/^\s*<\?xml\s[^>]*\?>/, ''));
}
