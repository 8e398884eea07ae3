// Compiles a client's SQL for the current schema, and asks for the triggers that capture its writes.

import type { Schema } from '../../../sql/catalog/schema.js';
import type { SqlText } from '../../../sql/syntax/sql-text.js';
import { type Instruction, SqliteStatement } from '../../../sqlite/sqlite-statement.js';
import type { StatementClock } from '../../../sqlite/statement-clock.js';
import { PlainInsert } from '../capture/plain-insert.js';
import { PlainUpdate } from '../capture/plain-update.js';
import type { SchemaMode } from '../capture/schema-rewriter.js';
import type { ShadowCapture } from '../capture/shadow-capture.js';
import type { Shortcut } from '../capture/shortcut.js';
import { supplyRowids } from '../schema/rowids.js';
import type { StoredTable } from '../schema/table.js';
import { effectsOf, type StatementEffects } from './effects.js';
import { type Preparer, prepareForUser, readsSchema } from './schema-reader.js';

/** The parts of a `StorageEngine` that compiling needs. */
export interface Compiler extends Preparer {
  readonly parsed: Schema;
  readonly clock: StatementClock;
  readonly shadows: ShadowCapture;
  ready(mode: SchemaMode): void;
  watch(table: StoredTable, directColumns: readonly number[] | undefined, inserts: boolean): void;
}

export interface DataStatement {
  readonly kind: 'data';
  readonly query: SqliteStatement;
  readonly effects: StatementEffects;
  /** The copy of the schema that the statement was compiled against, and must run under. */
  readonly mode: SchemaMode;
  /** While the statement has a shortcut, there may be no triggers to capture what `query` writes. */
  shortcut: Shortcut | undefined;
}

/**
 * With `takesShortcuts`, the caller must either run the statement's shortcut, if it has one, or call `giveUpShortcut`.
 */
export function compile(engine: Compiler, text: SqlText, mode: SchemaMode, takesShortcuts = false): DataStatement {
  const { sqlite, schema } = engine;
  engine.ready(mode);
  let program: readonly Instruction[] = [];
  const inspect = (explained: readonly Instruction[]): void => {
    program = explained;
    if (text.word(0) !== 'EXPLAIN') supplyRowids(text, schema);
  };
  const query = prepareForUser(engine, text, inspect);
  const effects = effectsOf(sqlite, schema, text, program, mode !== 'unlinked');
  const shortcut = takesShortcuts && !readsSchema(query) ? shortcutFor(engine, text, query, effects) : undefined;
  const inserts = shortcut === undefined && text.words.includes('INTO');
  for (const table of effects.written) engine.watch(table, shortcut ? [] : effects.directColumns, inserts);
  for (const table of effects.shadows) engine.shadows.watch(table);
  return { kind: 'data', query, effects, mode, shortcut };
}

export function giveUpShortcut(engine: Compiler, statement: DataStatement): void {
  const { effects, shortcut } = statement;
  for (const table of effects.written) engine.watch(table, effects.directColumns, shortcut instanceof PlainInsert);
  statement.shortcut = undefined;
}

function shortcutFor(
  engine: Compiler,
  text: SqlText,
  query: SqliteStatement,
  effects: StatementEffects,
): Shortcut | undefined {
  const { sqlite, guard, limits } = engine;
  const [table] = effects.written;
  // A table's own ON CONFLICT IGNORE would skip rows that a shortcut has already recorded.
  if (table === undefined || effects.directColumns === undefined || table.text.words.includes('IGNORE'))
    return undefined;
  const prepare = (sql: string): SqliteStatement => new SqliteStatement(sqlite, sql, guard, { limits });
  return PlainInsert.of(text, table, query) ?? PlainUpdate.of(text, table, limits, prepare);
}
