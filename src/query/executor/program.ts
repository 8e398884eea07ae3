// A statement that is to run in a scratch database, with what SQLite says that it touches. The statement is compiled
// over empty tables, and its program, as EXPLAIN lists it, names every table that it reaches through views, triggers
// and foreign keys. Nothing here depends on our syntax tree of the statement.

import { SprintError } from '../../runtime/sprint-error.js';
import { PAGE_STATISTICS, SEQUENCES } from '../../sql/analysis/internal-tables.js';
import type { PostponedSteps } from '../../sql/analysis/postponed-steps.js';
import { postponing } from '../../sql/analysis/virtual-steps.js';
import type { SchemaObject } from '../../sql/catalog/catalog.js';
import type { Schema } from '../../sql/catalog/schema.js';
import type { Column, Table } from '../../sql/catalog/table.js';
import { quoteName } from '../../sql/names.js';
import { needsVirtualTables, readsSubtypes } from '../../sql/syntax/functions.js';
import { RESERVED } from '../../sql/syntax/sql-text.js';
import { accessOf, handleOf, PURE_MODULES } from '../../sqlite/bytecode.js';
import { type Instruction, LOOP_ENDS } from '../../sqlite/sqlite-statement.js';
import { isSqliteError } from '../plan.js';
import { narrowColumns, narrowIndexes, narrowTable } from './narrow-table.js';
import { SchemaSubset } from './schema-subset.js';
import { onlyOnShardZero, ScratchDatabase } from './scratch.js';

export interface ProgramOptions {
  /** Given for a write, and only for one: whether foreign keys are on. */
  readonly foreignKeys?: boolean | undefined;
  /** For a write: the steps on virtual tables that its triggers only record. */
  readonly postponed?: PostponedSteps | undefined;
  /** Other statements that are to run in the same scratch database. What they touch counts too. */
  readonly alongside?: readonly string[];
  /** For a read: the tables have no constraints, and get only the columns that the program reads. */
  readonly narrow?: boolean;
  /** The caller supplies the rows of the program's `internals`, so those are no reason for a refusal. */
  readonly copiesInternals?: boolean;
  /** The text of views that a rewrite has changed, by name. */
  readonly views?: ReadonlyMap<string, string>;
  /** The column declarations of tables that a rewrite has added, by name. Each name starts with `RESERVED`. */
  readonly addedTables?: ReadonlyMap<string, readonly string[]>;
}

/** This name stands for sqlite_temp_schema too. */
export const SCHEMA_TABLE = 'sqlite_schema';
/** Creating this table makes SQLite create sqlite_sequence. */
const COUNTED = `CREATE TABLE ${RESERVED}ids (id INTEGER PRIMARY KEY AUTOINCREMENT)`;

const WHOLE_TABLE_OPCODES = ['Rewind', 'Last', 'Count'];

export class Program {
  readonly schema: Schema;
  readonly sql: string;
  readonly foreignKeys: boolean | undefined;
  readonly postponed: PostponedSteps | undefined;
  /** The names of the result columns. */
  columns: readonly string[] = [];
  /** The ordinary tables that it reads or writes. */
  readonly tables = new Set<Table>();
  readonly writes = new Set<Table>();
  /** The virtual tables of the catalog that it reads or writes, and those that it writes. */
  readonly virtualReads = new Set<string>();
  readonly virtualWrites = new Set<string>();
  /** Those of `tables` from which its full-text indexes read their text. */
  readonly contents = new Set<Table>();
  /** With `copiesInternals`, those of sqlite_sequence, sqlite_schema, dbstat and the pragmas' tables that it uses. */
  readonly internals = new Set<string>();
  /** It inserts into a table with AUTOINCREMENT. */
  usesSequences = false;
  /** It calls a function whose result depends on whether an argument was made by a JSON function. */
  readsSubtypes = false;
  readsLastRowid = false;
  /** It walks through all of a table or an index, and has no LIMIT that could stop it early. */
  scans = false;
  /** It does more than look up single rows by a unique key. */
  loops = false;
  /** Set if it needs something that cannot be copied from shard 0, and says what. */
  refusal: SprintError | undefined;
  /** It opens more than one table, or one more than once. */
  #joins = false;
  readonly #options: ProgramOptions;
  readonly #objects: readonly SchemaObject[];
  /** For each table, the positions in its stored records that are read. */
  readonly #positionsRead = new Map<Table, Set<number>>();

  /** Gives undefined if SQLite finds a mistake in the statement, which is how a faulty rewrite is given up. */
  static attempt(schema: Schema, sql: string, options?: ProgramOptions): Program | undefined {
    try {
      return new Program(schema, sql, options);
    } catch (error) {
      if (isSqliteError(error)) return undefined;
      throw error;
    }
  }

  /** Throws what one SQLite would say of a mistake in the statement. */
  constructor(schema: Schema, sql: string, options: ProgramOptions = {}) {
    this.schema = schema;
    this.sql = sql;
    this.foreignKeys = options.foreignKeys;
    this.postponed = options.postponed;
    this.#options = options;
    const subset = new SchemaSubset(schema, [sql, ...(options.alongside ?? [])], options.foreignKeys !== undefined);
    ScratchDatabase.use({ remainingMs: 1 }, (scratch) => this.#compile(scratch, subset));
    this.#objects = subset.objects;
  }

  /** The columns to fetch of one of its tables. */
  columnsOf(table: Table): readonly Column[] {
    if (table.identity.length === 0) {
      throw new SprintError(
        'UNSUPPORTED',
        `The columns of ${table.name} hide every name of its rowid. Rename one of them.`,
      );
    }
    return this.#options.narrow ? narrowColumns(table, this.#positionsRead.get(table)) : table.imageColumns;
  }

  /** Creates the tables and indexes, lets `load` fill them, and only then creates the views and triggers. */
  setUp(scratch: ScratchDatabase, load: () => void = () => {}): void {
    scratch.provide(this.schema.functions);
    this.#addTables(scratch);
    if (this.internals.has(SEQUENCES)) scratch.sqlite.exec(COUNTED);
    for (const object of this.#objects) if (!isCode(object)) scratch.create(this.#textOf(object));
    // SQLite builds no index of its own for a correlated subquery, which would then take quadratic time.
    if (this.#options.narrow && this.#joins) {
      for (const table of this.tables)
        for (const sql of narrowIndexes(table, this.columnsOf(table))) scratch.create(sql);
    }
    load();
    for (const object of this.#objects) if (isCode(object)) scratch.define(this.#textOf(object));
  }

  /** Each round may find written tables whose triggers and children the next round must see. */
  #compile(scratch: ScratchDatabase, subset: SchemaSubset): void {
    const { sqlite } = scratch;
    const virtualTables: string[] = [];
    let added = subset.takeNew();
    sqlite.exec(`PRAGMA foreign_keys = ${this.foreignKeys ?? false}; PRAGMA ignore_check_constraints = OFF`);
    scratch.provide(this.schema.functions);
    this.#addTables(scratch);
    if (subset.words.has(SEQUENCES)) sqlite.exec(COUNTED);
    if (subset.words.has('sqlite_stat1')) sqlite.exec('ANALYZE sqlite_schema');
    do {
      for (const object of added) sqlite.exec(this.#textOf(object));
      virtualTables.push(...added.filter(({ name }) => this.schema.isVirtual(name)).map(({ name }) => name));
      for (const sql of this.#options.alongside ?? [])
        this.#scan(scratch, scratch.compile(sql).instructions, virtualTables, subset.words);
      const { columns, instructions } = scratch.compile(this.sql);
      this.columns = columns;
      this.#scan(scratch, instructions, virtualTables, subset.words);
      for (const { name } of this.writes) subset.addEffectsOf(name);
      added = subset.takeNew();
    } while (added.length > 0);
    // A program does not show what its virtual tables read in turn. The set grows while it is walked.
    for (const name of this.virtualWrites) this.virtualReads.add(name);
    for (const name of this.virtualReads) {
      const behind = this.schema.virtualTable(name)?.reads;
      if (behind === undefined || this.schema.objectsOf(behind).length === 0) continue;
      const { instructions } = scratch.compile(`SELECT * FROM ${quoteName(behind)}`);
      for (const table of this.#scan(scratch, instructions, virtualTables, subset.words)) this.contents.add(table);
    }
  }

  /** Returns the ordinary tables that the instructions open. */
  #scan(
    { sqlite }: ScratchDatabase,
    instructions: readonly Instruction[],
    virtualTables: readonly string[],
    words: ReadonlySet<string>,
  ): Iterable<Table> {
    const owners = new Map(
      sqlite.prepare<[], [number, string]>('SELECT rootpage, tbl_name FROM sqlite_schema').raw().all(),
    );
    const opened = new Set<Table>();
    const tableOfCursor = new Map<number, Table>();
    for (const [index, instruction] of instructions.entries()) {
      const access = accessOf(instruction);
      if (access === undefined) continue;
      if (access.type === 'table') {
        const name = (access.isTemporary ? undefined : owners.get(access.rootPage)) ?? SCHEMA_TABLE;
        const table = this.schema.table(name);
        if (table) {
          this.tables.add(table);
          opened.add(table);
          if (access.writes) this.writes.add(table);
          tableOfCursor.set(access.cursor, table);
        } else if (name === SEQUENCES && (!words.has(SEQUENCES) || countsIds(instructions, index)))
          this.usesSequences = true;
        else if (!name.startsWith(RESERVED)) this.#needsFromShardZero(name);
      } else if (access.type === 'virtual') {
        const name = virtualTables.find((each) => handleOf(sqlite, `main.${quoteName(each)}`) === access.handle);
        if (name !== undefined) (access.writes ? this.virtualWrites : this.virtualReads).add(name);
        else if (!PURE_MODULES.some((module) => words.has(module) && handleOf(sqlite, module) === access.handle)) {
          this.#needsFromShardZero(
            [...words].find((word) => !this.schema.view(word) && handleOf(sqlite, quoteName(word)) === access.handle),
          );
        }
      } else {
        this.readsSubtypes ||= readsSubtypes(access.name);
        this.readsLastRowid ||= access.name === 'last_insert_rowid';
        if (needsVirtualTables(access.name)) this.refusal = functionOnShardZero(access.name);
      }
    }
    this.loops ||= instructions.some(([, opcode]) => LOOP_ENDS.has(opcode) || WHOLE_TABLE_OPCODES.includes(opcode));
    this.scans ||=
      instructions.some(([, opcode, cursor]) => WHOLE_TABLE_OPCODES.includes(opcode) && tableOfCursor.has(cursor)) &&
      !instructions.some(
        ([, opcode], index) => opcode === 'DecrJumpZero' && instructions[index - 1]?.[1] === 'ResultRow',
      );
    this.#joins ||= tableOfCursor.size > 1;
    for (const [, opcode, cursor, position] of instructions) {
      const table = opcode === 'Column' ? tableOfCursor.get(cursor) : undefined;
      if (table) this.#positionsRead.set(table, (this.#positionsRead.get(table) ?? new Set<number>()).add(position));
    }
    return opened;
  }

  #needsFromShardZero(name: string | undefined): void {
    const isInternal =
      name === SEQUENCES || name === SCHEMA_TABLE || name === PAGE_STATISTICS || name?.startsWith('pragma_');
    if (name !== undefined && isInternal && this.#options.copiesInternals) this.internals.add(name);
    else this.refusal = onlyOnShardZero(name);
  }

  #addTables(scratch: ScratchDatabase): void {
    for (const [name, declarations] of this.#options.addedTables ?? []) {
      scratch.sqlite.exec(`CREATE TABLE ${name} (${declarations})`);
    }
  }

  #textOf({ type, name, table: owner, sql }: SchemaObject): string {
    const { narrow, views } = this.#options;
    if (type === 'view') return views?.get(name) ?? sql;
    if (type === 'trigger' && this.postponed) return postponing(this.schema, owner, name) ?? sql;
    if (!narrow) return sql;
    const table = type === 'table' ? this.schema.table(name) : undefined;
    return table ? narrowTable(table) : type === 'index' ? '' : sql;
  }
}

/** Whether AUTOINCREMENT opens sqlite_sequence at this instruction, to read or to store its count. */
function countsIds(instructions: readonly Instruction[], index: number): boolean {
  const next = instructions.slice(index + 1, index + 3).map(([, opcode]) => opcode);
  return ['String8 Null', 'NotNull NewRowid'].includes(next.join(' '));
}

function isCode({ type }: SchemaObject): boolean {
  return type === 'view' || type === 'trigger';
}

function functionOnShardZero(name: string): SprintError {
  return new SprintError(
    'UNSUPPORTED',
    `${name}() works only on shard 0, and this statement needs other shards too. Read their rows first, ` +
      'and bind the values in a statement of its own, in the same transaction.',
  );
}
