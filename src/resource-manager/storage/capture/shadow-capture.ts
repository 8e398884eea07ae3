// Captures what virtual tables write to their shadow tables, the ordinary tables that hold their state. Such a write
// has the shard to itself, so a SQLite rollback can undo it. Only the keys are captured, with no before-images.
//
// A trigger on a shadow table must not call a function, nor may the table have a constraint that aborts. Either makes
// SQLite open a savepoint for FTS5's own statement. A savepoint makes FTS5 flush, and the flush runs that statement
// again, until the stack overflows. So these triggers only put keys into a temporary table.
//
// From SQLite 3.54 on, an INSERT that gives a rowid opens that savepoint if the table has any trigger at all. So for a
// full-text index, `StoredRowids` notes the inserted rows instead.

import type { SqlText } from '../../../sql/syntax/sql-text.js';
import type { ExactValue } from '../../../sql/values.js';
import type { SqliteConnection } from '../../../sqlite/connection.js';
import { limitError, type ShardLimits } from '../../../sqlite/limits.js';
import type { Changeset } from '../changeset/changeset.js';
import type { ShardSchema } from '../schema/schema.js';
import { hasNotedRowids, type StoredRowids } from '../schema/stored-rowids.js';
import type { StoredRow, StoredTable } from '../schema/table.js';
import { checkUtf8 } from './capture.js';
import type { CaptureTriggers } from './capture-triggers.js';
import type { KeyCheck } from './key-check.js';

/** When its settings change, FTS5 overwrites part of this row of its data in place, which fires no trigger. */
const FTS5_STRUCTURE = [10n];

interface EngineParts {
  readonly connection: SqliteConnection;
  readonly triggers: CaptureTriggers;
  readonly rewriter: { readonly storedRowids: StoredRowids };
  readonly keyCheck: KeyCheck;
  readonly schema: ShardSchema;
  readonly limits: ShardLimits;
}

export class ShadowCapture {
  readonly #engine: EngineParts;
  /** For each watched table, the name of the temporary table that collects its changed keys. */
  readonly #logs = new Map<StoredTable, string>();

  constructor(engine: EngineParts) {
    this.#engine = engine;
  }

  clear(): void {
    this.#logs.clear();
  }

  watch(table: StoredTable): void {
    if (isSettings(table) || this.#logs.has(table)) return;
    const { triggers } = this.#engine;
    const log = triggers.want((name) => `CREATE TEMP TABLE ${name} (${table.key.map((_, part) => `k${part}`)})`);
    this.#logs.set(table, log);
    const noted = table.rowid === 'column' && hasNotedRowids(table.name);
    for (const event of noted ? ['UPDATE', 'DELETE'] : ['INSERT', 'UPDATE', 'DELETE']) {
      const body = `INSERT INTO ${log} VALUES (${table.keyOf(table.list(event === 'DELETE' ? 'old.' : 'new.'))})`;
      triggers.want((name) => `CREATE TEMP TRIGGER ${name} AFTER ${event} ON ${table.reference} BEGIN ${body}; END`);
    }
  }

  /** Call it before a statement. The function that it returns records the statement's changes afterwards. */
  start(tables: readonly StoredTable[]): (changeset: Changeset) => void {
    const settings = new Map(tables.filter(isSettings).map((table) => [table, String(rowsOf(table))]));
    const { storedRowids } = this.#engine.rewriter;
    storedRowids.start();
    return (changeset) => {
      const { connection, keyCheck, schema, limits } = this.#engine;
      // A savepoint makes a virtual table write out what it has buffered.
      connection.withoutSizeLimit(() => connection.sqlite.exec('SAVEPOINT flush; RELEASE flush'));
      const withStored = storedRowids.stop();
      for (const [table, log] of this.#logs) {
        if (!tables.includes(table)) continue;
        const logged = table.statement(`read ${log}`, () => `SELECT DISTINCT * FROM temp.${log}`).all();
        for (const key of withStored(table, logged)) {
          keyCheck.checkSingle(table.name);
          changeset.put(table, key, readChecked(table, key));
          if (changeset.sizeBytes > limits.transactionBytes) throw limitError(limits, 'transactionBytes');
        }
        table.statement(`clear ${log}`, () => `DELETE FROM temp.${log}`).run();
      }
      for (const [table, before] of settings) {
        const rows = rowsOf(table);
        if (String(rows) !== before) for (const row of rows) changeset.put(table, table.keyOf(row), row);
        const data = schema.table(table.name.replace(/config$/, 'data'));
        if (data !== undefined) changeset.put(data, FTS5_STRUCTURE, data.read(FTS5_STRUCTURE));
      }
    };
  }
}

/** Edits a shadow table's definition so that its constraints fail rather than abort. For one row, that is the same. */
export function failInsteadOfAbort(text: SqlText): void {
  const key = text.words.indexOf('KEY');
  if (key < 0) return;
  const listed = text.word(key + 1) === '(';
  text.append(listed ? text.next(key + 1) - 1 : key, ' ON CONFLICT FAIL');
  for (const [column] of listed ? text.items(key + 1) : []) {
    const definition = text.items(text.words.indexOf('(')).find(([start]) => text.name(start) === text.name(column));
    if (definition) text.append(definition[1] - 1, ' NOT NULL ON CONFLICT FAIL');
  }
}

/**
 * Whether the table holds FTS5's few settings. Its constraint cannot be kept from aborting, so it has no trigger, and
 * its rows are compared before and after instead.
 */
function isSettings(table: StoredTable): boolean {
  return table.name.endsWith('_config');
}

function readChecked(table: StoredTable, key: StoredRow): StoredRow | undefined {
  const row = table.read(key);
  if (!row?.some((value) => typeof value === 'string' && value.includes('\ufffd'))) return row;
  const casts = table.list().map((column) => `CAST(${column} AS BLOB)`);
  const bytes = table
    .statement('bytes', () => `SELECT ${casts} FROM ${table.reference} WHERE ${table.matchKey()}`)
    .get(...key);
  for (const [position, value] of row.entries()) checkUtf8(value, bytes?.[position]);
  return row;
}

function rowsOf(table: StoredTable): ExactValue[][] {
  return table.statement('all', () => `SELECT ${table.list()} FROM ${table.reference}`).all();
}
