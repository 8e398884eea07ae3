// Reads the shell's input: from a script, which stops at its first error, or from a user at a terminal.

import { readFileSync, writeFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { SprintError } from '../../runtime/sprint-error.js';
import { ScriptReader, type ScriptStatement } from '../../sql/syntax/script.js';
import { visible } from '../transfer/formats.js';
import { located } from '../transfer/job.js';
import { COMMANDS, type Shell } from './shell.js';

const HISTORY_LINES = 1000;

/** A statement or a dot command. */
type Entry = Pick<ScriptStatement, 'sql' | 'line'>;

/** Turns lines into statements and commands. A command starts with a dot, which no statement does. */
class Entries {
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

function run(shell: Shell, { sql }: Entry): Promise<void> {
  return sql.startsWith('.') ? shell.command(sql) : shell.statement(sql);
}

export async function runScript(shell: Shell, chunks: AsyncIterable<string> | Iterable<string>): Promise<void> {
  const entries = new Entries();
  const runAll = async (all: readonly Entry[]): Promise<void> => {
    for (const entry of all)
      await run(shell, entry).catch((error) => Promise.reject(located(`Line ${entry.line}`, error)));
  };
  let unfinished = '';
  for await (const chunk of chunks) {
    const [first, ...others] = chunk.split('\n');
    const lines = [unfinished + first, ...others];
    unfinished = lines.pop() ?? '';
    for (const line of lines) if (!shell.hasQuit) await runAll(entries.add(line));
    if (shell.hasQuit) break;
  }
  if (!shell.hasQuit) await runAll([...entries.add(unfinished), ...entries.end()]);
  if (shell.inTransaction) {
    throw new SprintError('MISUSE', 'The script ended inside a transaction, which was rolled back. Add a COMMIT.');
  }
}

/** Decodes a pipe's text. It refuses bytes that are not UTF-8, which would otherwise be stored altered. */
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

export async function runInteractively(shell: Shell, historyPath: string): Promise<void> {
  const entries = new Entries();
  const terminal = createInterface({
    input: process.stdin,
    output: process.stdout.isTTY ? process.stdout : process.stderr,
    history: readHistory(historyPath),
    historySize: HISTORY_LINES,
    completer: (line: string) => [Object.keys(COMMANDS).filter((name) => line !== '' && name.startsWith(line)), line],
  });
  let state: 'reading' | 'running' | 'interrupted' = 'reading';
  let closed = false;
  const prompt = (): void => {
    state = 'reading';
    terminal.setPrompt(entries.isBetweenStatements ? `sprintdb${shell.inTransaction ? '*' : ''}> ` : '     ...> ');
    if (!closed) terminal.prompt(true);
  };
  terminal.on('history', (history) => writeHistory(historyPath, history));
  terminal.on('close', () => {
    closed = true;
  });
  terminal.on('SIGINT', () => {
    if (state === 'interrupted') process.exit(130);
    if (state === 'running') {
      state = 'interrupted';
      console.error('\nThe statement runs until it ends or times out. Ctrl-C again leaves the shell.');
      return;
    }
    entries.end();
    terminal.write(null, { ctrl: true, name: 'e' });
    console.error('^C');
    terminal.write(null, { ctrl: true, name: 'u' });
    prompt();
  });

  console.error('End each statement with ";". Type .help for commands, and Ctrl-D to leave.');
  prompt();
  for await (const line of terminal) {
    state = 'running';
    try {
      for (const entry of entries.add(line)) await run(shell, entry);
    } catch (error) {
      if (!(error instanceof SprintError)) throw error;
      console.error(`${error.code}: ${visible(error.message)}`);
    }
    if (shell.hasQuit) break;
    prompt();
  }
  terminal.close();
  if (!shell.hasQuit) console.error();
  if (shell.inTransaction) console.error('The open transaction was rolled back.');
}

/** Returns the newest line first. The shell works without a history, so a file that cannot be read is not an error. */
function readHistory(path: string): string[] {
  try {
    return readFileSync(path, 'utf8')
      .split('\n')
      .filter(Boolean)
      .map((line) => visible(line, '\t'))
      .reverse();
  } catch {
    return [];
  }
}

function writeHistory(path: string, history: readonly string[]): void {
  try {
    writeFileSync(path, `${history.toReversed().join('\n')}\n`, { mode: 0o600 });
  } catch {
    // The shell works without a history.
  }
}
