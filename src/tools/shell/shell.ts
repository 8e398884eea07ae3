// The SQL shell. It runs statements and dot commands, such as `.tables`, and keeps the transaction that BEGIN opened.

import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { located, quoted } from '../../backup/job.js';
import type { Database } from '../../client/database.js';
import type { ManualTransaction } from '../../client/transaction.js';
import { cancelled, checkSignal } from '../../runtime/abort.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { performance } from '../../runtime/timers.js';
import { type Catalog, emptyCatalog } from '../../sql/catalog/catalog.js';
import { unquote } from '../../sql/names.js';
import { controlOf, isSetting } from '../../sql/syntax/control.js';
import { RESERVED } from '../../sql/syntax/sql-text.js';
import type { Value } from '../../sql/values.js';
import { figure } from '../harness/figures.js';
import { catalogIn } from '../transfer/catalog.js';
import { FORMATS, type Format, type ResultPage } from '../transfer/formats.js';
import { COMMANDS } from './commands.js';
import { type Chunks, entriesOf, textOf } from './entries.js';
import { indexesOf, relationsIn, schemaOf, tablesOf } from './listings.js';

/** How deep `.read` may nest. It stops a file that reads itself. */
const MAX_READ_DEPTH = 16;
const RECENT_CATALOG_MS = 1000;
const NESTED = `${RESERVED}nested`;

/** What COMMIT and ROLLBACK do. */
type Ending = Pick<ManualTransaction, 'commit' | 'rollback'>;

/** Writes one result, a page of rows at a time. */
export interface ResultWriter {
  page(result: ResultPage): void | Promise<void>;
  end(): void | Promise<void>;
}

export interface ShellOutput {
  format: Format;
  result(): ResultWriter;
  /** Writes a small result all at once. */
  rows(result: ResultPage): void;
  /** Writes lines of plain text. An output that holds only data writes them as rows, in a column of this name. */
  lines(column: string, lines: readonly string[]): void;
  /** Writes the statements of a dump, each of which ends with a line break. */
  script(statements: Iterable<string>): Promise<void>;
  /** Reports a statement that has no result columns. */
  done(changes: number): void;
}

export interface ShellOptions {
  /** The timeout of a transaction that BEGIN opens. */
  readonly transactionMs: number;
  /** Shows a line that is no part of the results, such as a statement's time. */
  readonly note: (line: string) => void;
}

export class Shell {
  hasQuit = false;
  readonly #database: Database;
  readonly #output: ShellOutput;
  readonly #options: ShellOptions;
  /** The transaction in which statements run. */
  #transaction: ManualTransaction | undefined;
  /** Set from BEGIN to COMMIT or ROLLBACK. */
  #ending: Ending | undefined;
  #showsTimes = false;
  #readDepth = 0;
  #lastCatalog = emptyCatalog(1);
  #controller = new AbortController();

  constructor(database: Database, output: ShellOutput, options: ShellOptions) {
    this.#database = database;
    this.#output = output;
    this.#options = options;
  }

  /** Whether a BEGIN still lacks its COMMIT or ROLLBACK. */
  get inTransaction(): boolean {
    return this.#ending !== undefined;
  }

  /** Cancels the running statement, with its transaction, and every later statement until `resume`. */
  cancel(): void {
    this.#controller.abort();
  }

  resume(): void {
    if (this.#controller.signal.aborted) this.#controller = new AbortController();
  }

  /** Runs a statement or a dot command. */
  async run(sql: string): Promise<void> {
    checkSignal(this.#controller.signal);
    if (sql.startsWith('.')) return this.command(sql);
    const startedMs = performance.now();
    try {
      await this.statement(sql);
    } finally {
      if (this.#showsTimes) this.#options.note(`Time: ${figure(performance.now() - startedMs)} ms`);
    }
  }

  /** Runs statements and commands up to the first error, which names its line. */
  async script(chunks: Chunks): Promise<void> {
    for await (const { sql, line } of entriesOf(chunks)) {
      await this.run(sql).catch((error) => Promise.reject(located(`Line ${line}`, error)));
      if (this.hasQuit) break;
    }
  }

  /** Commits all that `work` runs in this shell, or none of it. */
  async asOneTransaction(work: () => Promise<void>): Promise<void> {
    await this.statement('BEGIN');
    const whole = this.#takeEnding('commit');
    try {
      await work();
    } catch (error) {
      await whole.rollback();
      throw withRollbackNoted(error);
    }
    await whole.commit();
  }

  /** The catalog, for completion. If the database does not answer at once, an earlier one has to do. */
  async recentCatalog(): Promise<Catalog> {
    await Promise.race([this.#catalog().catch(() => {}), once(AbortSignal.timeout(RECENT_CATALOG_MS), 'abort')]);
    return this.#lastCatalog;
  }

  /** A transaction that has failed stays open until ROLLBACK, so that no later statement commits by itself. */
  async statement(sql: string): Promise<void> {
    const control = controlOf(sql);
    const verb = control?.verb;
    const transaction = this.#transaction;
    if (verb === 'begin') {
      if (this.#ending) throw new SprintError('SQLITE_ERROR', 'cannot start a transaction within a transaction');
      this.#ending = await (transaction ? beginWithin(transaction) : this.#begin());
    } else if (verb === 'commit' || verb === 'rollback') {
      await this.#takeEnding(verb)[verb]();
    } else if (!transaction && control !== undefined && !isSetting(control)) {
      throw new SprintError('MISUSE', 'A savepoint needs a transaction. Start one with BEGIN.');
    } else {
      await this.#print(sql);
    }
  }

  async command(line: string): Promise<void> {
    const [, name = '', argument = ''] = /^(\S+?);?(?:\s+(.*?);?)?$/s.exec(line.trim()) ?? [];
    switch (name) {
      case '.tables':
        return this.#output.rows(tablesOf(await this.#catalog()));
      case '.indexes':
      case '.indices':
        return this.#output.rows(indexesOf(await this.#catalog(), unquote(argument)));
      case '.schema':
        return this.#output.lines('sql', schemaOf(await this.#catalog(), unquote(argument)));
      case '.dump':
        return this.#dump(unquote(argument));
      case '.read':
        return this.#read(/^(["']).*\1$/.test(argument) ? unquote(argument) : argument);
      case '.timer':
        if (!/^(on|off)$/i.test(argument)) throw new SprintError('MISUSE', '.timer takes on or off.');
        this.#showsTimes = /on/i.test(argument);
        return;
      case '.mode': {
        const format = FORMATS.find((each) => each === argument);
        if (format === undefined) throw new SprintError('MISUSE', `.mode takes one of ${FORMATS.join(', ')}.`);
        this.#output.format = format;
        return;
      }
      case '.help':
        return this.#output.lines(
          'help',
          Object.entries(COMMANDS).map(([each, [takes, does]]) => `${`${each} ${takes}`.padEnd(30)}${does}`),
        );
      case '.quit':
      case '.exit':
        this.hasQuit = true;
        return;
      default:
        throw new SprintError(
          'MISUSE',
          `There is no command ${quoted(name)}. These are: ${Object.keys(COMMANDS).join(' ')}`,
        );
    }
  }

  async #begin(): Promise<Ending> {
    const transaction = await this.#database.begin({
      timeoutMs: this.#options.transactionMs,
      signal: this.#controller.signal,
    });
    this.#transaction = transaction;
    const end = (verb: keyof Ending): Promise<void> => {
      this.#transaction = undefined;
      return transaction[verb]();
    };
    return {
      commit: () => end('commit').catch((error) => Promise.reject(withRollbackNoted(error))),
      rollback: () => end('rollback'),
    };
  }

  #takeEnding(verb: keyof Ending): Ending {
    const ending = this.#ending;
    if (!ending) throw new SprintError('SQLITE_ERROR', `cannot ${verb} - no transaction is active`);
    this.#ending = undefined;
    return ending;
  }

  async #read(path: string): Promise<void> {
    if (path === '') throw new SprintError('MISUSE', '.read takes the name of a file.');
    if (this.#readDepth === MAX_READ_DEPTH) {
      throw new SprintError('MISUSE', `.read is nested ${MAX_READ_DEPTH} deep. Does a file read itself?`);
    }
    const outer = this.#ending;
    this.#readDepth++;
    try {
      await this.script(textOf(bytesOf(path)));
    } catch (error) {
      // Roll back a transaction that the file began, so that a later COMMIT does not keep half of it.
      const isOwn = this.#ending !== undefined && this.#ending !== outer;
      if (isOwn) await this.statement('ROLLBACK').catch(() => {});
      throw located(path, error);
    } finally {
      this.#readDepth--;
    }
  }

  async #dump(only: string): Promise<void> {
    // The copy holds only what is committed, and would wait for this transaction's locks.
    if (this.#transaction) throw new SprintError('MISUSE', '.dump cannot run inside a transaction.');
    const name = only === '' ? undefined : relationsIn(await this.#catalog(), only)[0]?.name;
    const { dump } = await import('../transfer/export/dump.js');
    const { signal } = this.#controller;
    const { transactionMs, note } = this.#options;
    const job = { timeoutMs: transactionMs, progress: () => checkSignal(signal), note };
    await dump(this.#database, name, job, (statements) => this.#output.script(untilCancelled(statements, signal)));
  }

  async #print(sql: string): Promise<void> {
    const { signal } = this.#controller;
    const pages =
      this.#transaction?.pages<Value[]>(sql, undefined, { rowMode: 'array' }) ??
      this.#database.pages<Value[]>(sql, undefined, { rowMode: 'array', signal });
    let writer: ResultWriter | undefined;
    for await (const page of pages) {
      if (page.columns.length === 0) return this.#output.done(page.changes);
      if (writer && signal.aborted) {
        this.#options.note('The rest of the rows are left out.');
        break;
      }
      writer ??= this.#output.result();
      await writer.page(page);
    }
    await writer?.end();
  }

  async #catalog(): Promise<Catalog> {
    const { signal } = this.#controller;
    this.#lastCatalog = await (this.#transaction
      ? catalogIn(this.#transaction)
      : this.#database.transaction(catalogIn, { signal }));
    return this.#lastCatalog;
  }
}

function* untilCancelled(statements: Iterable<string>, signal: AbortSignal): Generator<string, void> {
  for (const statement of statements) {
    if (signal.aborted) throw cancelled(signal, 'the dump is not whole');
    yield statement;
  }
}

/** A script that runs as one transaction may have a BEGIN of its own, as a dump has. That becomes a savepoint. */
async function beginWithin(transaction: ManualTransaction): Promise<Ending> {
  await transaction.query(`SAVEPOINT ${NESTED}`);
  return {
    commit: () => transaction.exec(`RELEASE ${NESTED}`),
    rollback: () => transaction.exec(`ROLLBACK TO ${NESTED}; RELEASE ${NESTED}`),
  };
}

/** Adds to a failure that the transaction is gone, because users of SQLite expect a failure to leave it open. */
function withRollbackNoted(error: unknown): unknown {
  if (!(error instanceof SprintError) || error.code === 'OUTCOME_UNKNOWN') return error;
  return new SprintError(error.code, `${error.message.replace(/\.$/, '')}. The whole transaction was rolled back.`);
}

/** The system's errors become ours, because any other error ends an interactive shell. */
async function* bytesOf(path: string): AsyncGenerator<Buffer, void> {
  try {
    yield* createReadStream(path);
  } catch (cause) {
    throw new SprintError('MISUSE', `The file cannot be read (${(cause as NodeJS.ErrnoException).code}).`, { cause });
  }
}
