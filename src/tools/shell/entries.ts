// Cuts the shell's input into entries, each a statement or a dot command.

import { SprintError } from '../../runtime/sprint-error.js';
import { endsLinesWithReturns, ScriptReader, type ScriptStatement } from '../../sql/syntax/script.js';

export type Entry = Pick<ScriptStatement, 'sql' | 'line'>;

export type Chunks = AsyncIterable<string> | Iterable<string>;

/** Turns lines into statements and commands. A command starts with a dot, which no statement does. */
export class Entries {
  readonly #reader = new ScriptReader();
  #lines = 0;

  get isBetweenStatements(): boolean {
    return this.#reader.isBetweenStatements;
  }

  add(line: string): Entry[] {
    this.#lines++;
    const isCommand = line.trimStart().startsWith('.') && this.isBetweenStatements;
    const statements = this.#reader.add(isCommand ? '\n' : `${line}\n`);
    return isCommand ? [{ sql: line.trim(), line: this.#lines }] : statements;
  }

  end(): Entry[] {
    return this.#reader.end();
  }
}

export async function* entriesOf(chunks: Chunks): AsyncGenerator<Entry, void> {
  const entries = new Entries();
  let unfinished = '';
  let hasLineFeed = false;
  for await (const chunk of chunks) {
    const [first, ...others] = chunk.split('\n');
    const lines = [unfinished + first, ...others];
    unfinished = lines.pop() ?? '';
    hasLineFeed ||= lines.length > 0;
    for (const line of lines) yield* entries.add(line);
  }
  const rest = !hasLineFeed && endsLinesWithReturns(unfinished) ? unfinished.split('\r') : [unfinished];
  for (const line of rest) yield* entries.add(line);
  yield* entries.end();
}

/** Decodes the text of a pipe or a file. It refuses bytes that are not UTF-8, which would be stored altered. */
export async function* textOf(stream: AsyncIterable<Buffer>): AsyncGenerator<string, void> {
  const decoder = new TextDecoder('utf-8', { fatal: true });
  const decode = (bytes?: Buffer): string => {
    try {
      return decoder.decode(bytes, { stream: bytes !== undefined });
    } catch {
      throw new SprintError('MISUSE', 'The input is not UTF-8. Convert it, or use sprintdb import with --encoding.');
    }
  };
  for await (const bytes of stream) yield decode(bytes);
  yield decode();
}
