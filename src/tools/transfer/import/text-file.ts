// Decodes the text of every script and CSV. UTF-8 and UTF-16 are recognized; a code page is used only if the user names
// it.

import { createReadStream } from 'node:fs';
import { TextDecoder } from 'node:util';
import { lineError, quoted } from '../../../backup/job.js';
import { lineEndsIn } from '../../../runtime/line-ends.js';
import { bytesAt } from '../../../runtime/process/files.js';
import { SprintError } from '../../../runtime/sprint-error.js';

/** The objects parsed from a small chunk are short-lived, which makes them cheap for the garbage collector. */
const CHUNK_BYTES = 32 * 1024;

/** The first bytes, in hexadecimal, of kinds of file that people mistake for a CSV or a script. */
const NOT_TEXT: readonly (readonly [start: RegExp, cause: string])[] = [
  [/^(504b0304|d0cf11e0)/, 'is a workbook or a zip archive. Save it as CSV, or unpack it'],
  [/^(1f8b|28b52ffd|fd377a58)/, 'is compressed. Unpack it first'],
  [/^(fffe0000|0000feff)/, 'is in UTF-32. Save it as UTF-8'],
];

export class TextFile {
  readonly #path: string;
  readonly #encoding: string;

  /** A byte-order mark overrules `encoding`. */
  constructor(path: string, encoding: string | undefined) {
    const head = bytesAt(path, 0, 64);
    const problem = NOT_TEXT.find(([start]) => start.test(head.toString('hex')));
    if (problem) throw new SprintError('MISUSE', `The file ${problem[1]}.`);
    this.#path = path;
    this.#encoding = markedEncoding(head) ?? knownEncoding(encoding ?? 'utf-8');
  }

  /** Yields the file's text, without its byte-order mark. */
  async *chunks(): AsyncGenerator<string, void> {
    const decoder = new TextDecoder(this.#encoding, { fatal: true });
    try {
      for await (const bytes of this.#bytes()) yield decoder.decode(bytes, { stream: true });
      yield decoder.decode();
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ERR_ENCODING_INVALID_ENCODED_DATA') throw error;
      throw await this.#explain();
    }
  }

  #bytes(): AsyncIterable<Buffer> {
    return createReadStream(this.#path, { highWaterMark: CHUNK_BYTES });
  }

  async #explain(): Promise<SprintError> {
    const decoder = new TextDecoder(this.#encoding);
    let line = 1;
    let sample = '';
    let endedWithReturn = false;
    for await (const bytes of this.#bytes()) {
      const text = decoder.decode(bytes, { stream: true });
      const at = text.indexOf('\ufffd');
      line += lineEndsIn(at < 0 ? text : text.slice(0, at)) - Number(endedWithReturn && text.startsWith('\n'));
      endedWithReturn = text.endsWith('\r');
      if (at < 0) continue;
      sample = ` near ${quoted(text.slice(Math.max(0, at - 12), at + 12))}`;
      break;
    }
    return lineError(
      line,
      `the text${sample} is not ${this.#encoding.toUpperCase()}. Name the file's code page, such as ` +
        '--encoding windows-1252 (Western), windows-1250 (Central European), windows-1251 (Cyrillic) or shift_jis.',
    );
  }
}

function markedEncoding(head: Buffer): string | undefined {
  const hex = head.toString('hex');
  if (hex.startsWith('efbbbf')) return 'utf-8';
  // Without a byte-order mark, UTF-16 is recognized by the zero byte in each ASCII character.
  if (/^(fffe|(?!00)(..00){2})/.test(hex)) return 'utf-16le';
  return /^(feff|(00(?!00)..){2})/.test(hex) ? 'utf-16be' : undefined;
}

function knownEncoding(label: string): string {
  const aliases: Record<string, string> = { cp932: 'shift_jis', cp936: 'gbk', cp949: 'euc-kr', cp950: 'big5' };
  try {
    return new TextDecoder(aliases[label.toLowerCase()] ?? label).encoding;
  } catch {
    throw new SprintError('MISUSE', `There is no encoding ${quoted(label)}. Use a name such as windows-1252.`);
  }
}
