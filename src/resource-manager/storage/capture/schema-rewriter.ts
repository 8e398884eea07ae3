// Makes SQLite run an edited copy of the schema, while sqlite_schema always holds the user's own text. In the copy,
// triggers can be switched off, loops keep to the deadline, inserts ask for their rowids, and date functions follow the
// statement's clock. The edited text is stored only for as long as SQLite takes to parse it, and is then rolled back.

import type { Statement } from 'better-sqlite3';
import { invariant } from '../../../runtime/invariant.js';
import { postponing } from '../../../sql/analysis/virtual-steps.js';
import { Schema } from '../../../sql/catalog/schema.js';
import { quoteName } from '../../../sql/names.js';
import { RESERVED, SqlText } from '../../../sql/syntax/sql-text.js';
import type { SqliteConnection } from '../../../sqlite/connection.js';
import { mayCallDates } from '../../../sqlite/date-calls.js';
import type { DeadlineGuard } from '../../../sqlite/deadline-guard.js';
import type { StatementClock } from '../../../sqlite/statement-clock.js';
import { supplyRowids } from '../schema/rowids.js';
import type { SchemaRow, ShardSchema } from '../schema/schema.js';
import { spanningConstraintsOf } from '../schema/spanning-constraints.js';
import { noteStoredRowids, StoredRowids } from '../schema/stored-rowids.js';
import { hideFromPragmas } from '../schema/visible-schema.js';
import { failInsteadOfAbort } from './shadow-capture.js';

/**
 * Which copy of the schema SQLite has parsed.
 * - `written`: the user's text, which ALTER TABLE needs.
 * - `serving`: the text with SprintDB's edits, and without the foreign keys that span shards.
 * - `reporting`: the same with all foreign keys, for the pragmas that list them.
 * - `unlinked`: the same without foreign keys, since their pragma is ignored inside a SQLite transaction.
 * - `inert`: no foreign keys, and triggers that do nothing, so that even a broken one compiles. Replay uses it.
 */
export type SchemaMode = 'written' | 'serving' | 'reporting' | 'unlinked' | 'inert';

const FIRES = `${RESERVED}fires`;
/** A view that exists only in the edited copy. If it is gone, SQLite has read the stored schema again. */
const CANARY = `${RESERVED}canary`;

export class SchemaRewriter {
  /** Which tables have the user's triggers switched on. */
  firing: 'all' | 'partitioned' | 'none' = 'all';
  readonly storedRowids: StoredRowids;
  readonly #connection: SqliteConnection;
  readonly #guard: DeadlineGuard;
  readonly #clock: StatementClock;
  readonly #shard: number;
  #mode: SchemaMode | undefined;
  #showsDefaults = false;
  /** A query of the canary view. It is set while the parsed schema differs from the stored one. */
  #canary: Statement | undefined;
  #edits = '';

  constructor(connection: SqliteConnection, guard: DeadlineGuard, clock: StatementClock, shard: number) {
    this.#shard = shard;
    this.#clock = clock;
    this.#connection = connection;
    this.#guard = guard;
    this.storedRowids = new StoredRowids(connection.sqlite);
    connection.sqlite.function(FIRES, (partitioned: number) => {
      if (this.firing === 'none') return 0;
      // Triggers that fire each other can do exponential work with no loop at all.
      guard.tick();
      return this.firing === 'all' ? 1 : partitioned;
    });
  }

  /** Call it when the schema has changed, so that the next `install` edits it anew. */
  invalidate(): void {
    this.#mode = undefined;
    this.#edits = '';
  }

  /** Makes SQLite parse the stored schema again, and reconnect its virtual tables. */
  reload(): void {
    this.#connection.sqlite.exec('PRAGMA writable_schema = RESET');
    this.#canary = undefined;
    this.invalidate();
  }

  /**
   * Makes SQLite use the copy of the schema for this mode. A statement that reports the defaults of columns needs
   * them as they were written (`showsDefaults` is true), and a write needs them edited (false). Any other statement
   * leaves them as they are, since each switch parses the whole schema again.
   */
  install(schema: ShardSchema, mode: SchemaMode, showsDefaults: boolean | undefined): void {
    const shows = showsDefaults === undefined ? this.#showsDefaults : showsDefaults && hasClockDefaults(schema);
    if (this.#mode !== mode || this.#showsDefaults !== shows) {
      this.#showsDefaults = shows;
      this.#change(schema, mode);
    }
    invariant(this.#isIntact(), 'SQLite keeps the edited schema');
  }

  #isIntact(): boolean {
    try {
      this.#canary?.get();
      return true;
    } catch {
      return false;
    }
  }

  #change(schema: ShardSchema, mode: SchemaMode): void {
    // Virtual tables cache what they read from their shadow tables, and replay writes those tables directly.
    if (this.#mode === 'inert' && schema.virtualTables.length > 0) this.reload();
    if (this.#canary !== undefined && (this.#mode === undefined || schema.rows.some(({ type }) => type === 'view'))) {
      this.reload();
    }
    // Only shard 0 has the rows of virtual tables.
    const postpones = this.#shard !== 0 && mode !== 'inert' && schema.virtualTables.length > 0;
    const parsed = postpones ? new Schema(schema.catalog) : undefined;
    const edits = schema.rows.flatMap((row) => {
      const text = (row.type === 'trigger' && parsed && postponing(parsed, row.table, row.name)) || row.sql;
      const sql = mode === 'written' || text === null ? undefined : this.#edit(schema, row, text, mode);
      return sql === undefined ? [] : [[sql, row.rowid] as const];
    });
    if (edits.length === 0 && this.#canary !== undefined) this.reload();
    if (edits.length > 0 && edits.join() !== this.#edits) this.#connection.withoutSizeLimit(() => this.#parse(edits));
    this.#edits = edits.join();
    this.#mode = mode;
  }

  #parse(edits: readonly (readonly [sql: string, rowid: number])[]): void {
    const { sqlite } = this.#connection;
    sqlite.exec('SAVEPOINT rewriter; PRAGMA writable_schema = ON');
    const update = sqlite.prepare('UPDATE main.sqlite_schema SET sql = ? WHERE rowid = ?');
    for (const edit of edits) update.run(...edit);
    sqlite.exec(`INSERT INTO main.sqlite_schema VALUES ('view', '${CANARY}', '${CANARY}', 0, 'CREATE VIEW ${CANARY} AS SELECT 1');
      PRAGMA writable_schema = RESET`);
    try {
      // The query reads a table too, which makes SQLite check that the schema is still the one it was compiled for.
      this.#canary = sqlite.prepare(`SELECT 1 FROM ${CANARY}, main.sqlite_schema LIMIT 0`).pluck();
    } finally {
      sqlite.exec('ROLLBACK TO rewriter; RELEASE rewriter');
    }
  }

  #edit(schema: ShardSchema, row: SchemaRow, sql: string, mode: SchemaMode): string | undefined {
    if (row.shadow && row.type === 'table' && mode !== 'inert') {
      const text = new SqlText(sql);
      failInsteadOfAbort(text);
      noteStoredRowids(row.name, text);
      return text.toString();
    }
    const isTable = row.type === 'table' && row.rootPage > 0;
    const removed = isTable && /references/i.test(sql) ? removedForeignKeys(schema, row, mode) : undefined;
    const unlinks = removed !== undefined;
    const mayReadClock = isTable
      ? !this.#showsDefaults && /default/i.test(sql)
      : ['view', 'trigger'].includes(row.type);
    const timed = mayReadClock && mode !== 'inert' && spansShards(schema) ? this.#clock.rewrite(sql) : sql;
    if (!unlinks && row.type !== 'trigger' && (row.type !== 'view' || mode === 'inert')) {
      return timed === sql ? undefined : timed;
    }
    const text = new SqlText(timed);
    if (!isTable) hideFromPragmas(text);
    if (removed) removeForeignKeys(text, removed);
    else if (row.type === 'view') this.#editView(row, text);
    else if (mode === 'inert') return `${text.source([0, triggerParts(text).when])} WHEN 0 BEGIN SELECT 0; END`;
    else this.#editTrigger(schema, row, text);
    return text.edited || timed !== sql ? text.toString() : undefined;
  }

  #editView(row: SchemaRow, text: SqlText): void {
    this.#guard.protect(text);
    if (text.word(3) === '(') return;
    try {
      // A column that is a subquery is named by its text, which the edits change. So the view gets a list of names.
      const columns = this.#connection.sqlite.prepare(`SELECT * FROM main.${quoteName(row.name)}`).columns();
      text.append(2, ` (${columns.map(({ name }) => quoteName(name))})`);
    } catch {
      // The view names something that does not exist. SQLite reports that to any statement that uses the view.
    }
  }

  #editTrigger(schema: ShardSchema, row: SchemaRow, text: SqlText): void {
    supplyRowids(text, schema);
    this.#guard.protect(text);
    const { when, begin } = triggerParts(text);
    const fires = `${FIRES}(${schema.table(row.table)?.placement === 'partitioned' ? 1 : 0})`;
    if (when === begin) text.append(begin - 1, ` WHEN ${fires}`);
    else text.wrap([when + 1, begin], `${fires} AND (`, ')');
  }
}

function hasClockDefaults(schema: ShardSchema): boolean {
  return spansShards(schema) && schema.rows.some(({ type, sql }) => type === 'table' && mayCallDates(sql ?? ''));
}

/** Whether a statement can run on several shards, and so bring its own time. */
function spansShards({ catalog }: ShardSchema): boolean {
  return catalog.shards > 1 && catalog.placements.length > 0;
}

/** The tokens at which a trigger's WHEN clause and its body start. BEGIN can be a name too, but not before a verb. */
function triggerParts(text: SqlText): { when: number; begin: number } {
  const verbs = ['SELECT', 'VALUES', 'WITH', 'INSERT', 'REPLACE', 'UPDATE', 'DELETE'];
  const on = text.words.indexOf('ON');
  const begin = text.find(on + 2, (word, index) => word === 'BEGIN' && verbs.includes(text.word(index + 1)));
  return { when: text.find(on + 2, (word, index) => word === 'WHEN' || index === begin), begin };
}

/** Tells by a foreign key's position whether the table lacks it in this mode. Undefined if the table lacks none. */
function removedForeignKeys(
  { parsed }: ShardSchema,
  row: SchemaRow,
  mode: SchemaMode,
): ((position: number) => boolean) | undefined {
  if (mode === 'unlinked' || mode === 'inert') return () => true;
  const spanning = mode === 'serving' ? (spanningConstraintsOf(parsed, row, true)?.toParents ?? []) : [];
  const positions = spanning.map(({ foreignKey }) => foreignKey.child.foreignKeys.indexOf(foreignKey));
  return positions.length > 0 ? (position) => positions.includes(position) : undefined;
}

/** Replaces foreign keys with a constraint that always holds. */
function removeForeignKeys(text: SqlText, isRemoved: (position: number) => boolean): void {
  const erase = (from: number, to: number): void => {
    for (let index = from; index < to; index += 1) text.replace(index, index === from ? 'CHECK (1)' : '');
  };
  let end = 0;
  let position = -1;
  text.words.forEach((word, references) => {
    // On a column, DEFERRABLE may stand apart from its foreign key. Left there, it would apply to an earlier one.
    if (word === 'DEFERRABLE' && references >= end && isRemoved(position)) {
      const start = text.word(references - 1) === 'NOT' ? references - 1 : references;
      erase(start, references + (text.word(references + 1) === 'INITIALLY' ? 3 : 1));
    }
    if (word !== 'REFERENCES' || !isRemoved(++position)) return;
    const foreign = text.words.lastIndexOf('FOREIGN', references);
    const start = foreign >= 0 && text.next(foreign + 2) === references ? foreign : references;
    end = text.word(references + 2) === '(' ? text.next(references + 2) : references + 2;
    for (let clause = clauseLength(text, end); clause > 0; clause = clauseLength(text, end)) end += clause;
    erase(start, end);
  });
}

/** The number of tokens in the foreign-key clause that starts here, or 0 if none does. */
function clauseLength(text: SqlText, index: number): number {
  switch (text.word(index)) {
    case 'ON':
      return ['SET', 'NO'].includes(text.word(index + 2)) ? 4 : 3;
    case 'NOT':
      return text.word(index + 1) === 'DEFERRABLE' ? 1 : 0;
    case 'DEFERRABLE':
      return 1;
    case 'MATCH':
    case 'INITIALLY':
      return 2;
    default:
      return 0;
  }
}
