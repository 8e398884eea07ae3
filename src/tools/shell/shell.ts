// The SQL shell. It runs statements and dot commands, such as `.tables`, and keeps the transaction that BEGIN opened.

import type { Database } from '../../client/database.js';
import type { Queryable } from '../../client/query.js';
import type { ManualTransaction } from '../../client/transaction.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import { fold, unquote } from '../../sql/names.js';
import { controlOf, isSetting } from '../../sql/syntax/control.js';
import type { Value } from '../../sql/values.js';
import { catalogIn, catalogOf, placementSql } from '../transfer/catalog.js';
import { FORMATS, type Format, type ResultPage } from '../transfer/formats.js';
import { quoted } from '../transfer/job.js';

export const COMMANDS = {
  '.tables': ['', 'Lists tables and views, with their placements'],
  '.schema': ['[TABLE]', 'Shows the statements that create and place them'],
  '.mode': [FORMATS.join('|'), 'Chooses how rows are shown'],
  '.help': ['', 'Shows this'],
  '.quit': ['', 'Leaves, as Ctrl-D does'],
} as const;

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
  /** Reports a statement that has no result columns. */
  done(changes: number): void;
}

export interface ShellOptions {
  /** The timeout of a transaction that BEGIN opens. */
  readonly transactionMs: number;
}

export class Shell {
  hasQuit = false;
  readonly #database: Database;
  readonly #output: ShellOutput;
  readonly #options: ShellOptions;
  #transaction: ManualTransaction | undefined;

  constructor(database: Database, output: ShellOutput, options: ShellOptions) {
    this.#database = database;
    this.#output = output;
    this.#options = options;
  }

  get inTransaction(): boolean {
    return this.#transaction !== undefined;
  }

  /** A transaction that has failed stays open until ROLLBACK, so that no later statement commits by itself. */
  async statement(sql: string): Promise<void> {
    const control = controlOf(sql);
    const verb = control?.verb;
    const transaction = this.#transaction;
    if (verb === 'begin') {
      if (transaction) throw new SprintError('SQLITE_ERROR', 'cannot start a transaction within a transaction');
      this.#transaction = await this.#database.begin({ timeoutMs: this.#options.transactionMs });
    } else if (verb === 'commit' || verb === 'rollback') {
      if (!transaction) throw new SprintError('SQLITE_ERROR', `cannot ${verb} - no transaction is active`);
      this.#transaction = undefined;
      await (verb === 'commit' ? commit(transaction) : transaction.rollback());
    } else if (!transaction && control !== undefined && !isSetting(control)) {
      throw new SprintError('MISUSE', 'A savepoint needs a transaction. Start one with BEGIN.');
    } else {
      await this.#print(transaction ?? this.#database, sql);
    }
  }

  async command(line: string): Promise<void> {
    const [, name = '', argument = ''] = /^(\S+?);?(?:\s+(.*?);?)?$/s.exec(line.trim()) ?? [];
    switch (name) {
      case '.tables':
        return this.#output.rows(tablesOf(await this.#catalog()));
      case '.schema':
        return this.#output.lines('sql', schemaOf(await this.#catalog(), unquote(argument)));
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

  async #print(target: Queryable, sql: string): Promise<void> {
    let writer: ResultWriter | undefined;
    for await (const page of target.pages<Value[]>(sql, undefined, { rowMode: 'array' })) {
      if (page.columns.length === 0) return this.#output.done(page.changes);
      writer ??= this.#output.result();
      await writer.page(page);
    }
    await writer?.end();
  }

  #catalog(): Promise<Catalog> {
    return this.#transaction ? catalogIn(this.#transaction) : catalogOf(this.#database);
  }
}

/** Adds to a failure that the transaction is gone, because users of SQLite expect a failed COMMIT to leave it open. */
async function commit(transaction: ManualTransaction): Promise<void> {
  try {
    await transaction.commit();
  } catch (error) {
    if (!(error instanceof SprintError) || error.code === 'OUTCOME_UNKNOWN') throw error;
    throw new SprintError(error.code, `${error.message.replace(/\.$/, '')}. The whole transaction was rolled back.`);
  }
}

function tablesOf({ objects, placements }: Catalog): ResultPage {
  const placed = new Map(placements);
  const rows = objects
    .filter(({ type }) => type === 'table' || type === 'view')
    .sort((a, b) => (fold(a.name) < fold(b.name) ? -1 : 1))
    .map(({ type, name }) => {
      const placement = placed.get(name) ?? { type: type === 'view' ? 'view' : 'single' };
      return [name, 'column' in placement ? `partitioned on ${placement.column}` : placement.type];
    });
  return { columns: ['name', 'placement'], rows };
}

function schemaOf({ objects, placements }: Catalog, only: string): string[] {
  const isWanted = (name: string): boolean => only === '' || fold(name) === fold(only);
  const statements = [
    ...objects.filter(({ name, table }) => isWanted(name) || isWanted(table)).map(({ sql }) => sql),
    ...placements.filter(([table]) => isWanted(table)).map(([table, placement]) => placementSql(table, placement)),
  ];
  if (statements.length === 0 && only !== '') throw new SprintError('SQLITE_ERROR', `no such table: ${only}`);
  return statements.map((sql) => (/--.*$/.test(sql) ? `${sql}\n;` : `${sql};`));
}
