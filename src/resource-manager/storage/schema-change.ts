// Runs a client's CREATE, ALTER or DROP. The changeset gets the statement's text, and any rows that it wrote.

import type { StatementOperation } from '../../protocol/operations.js';
import { checkTemporaries, temporariesOf } from '../../sql/catalog/temporary.js';
import { refuseUnfinished, unfinishedLoadIn } from '../../sql/catalog/unfinished-load.js';
import { fold, quoteName } from '../../sql/names.js';
import { RESERVED, SqlText } from '../../sql/syntax/sql-text.js';
import { toSprintError } from '../../sqlite/errors.js';
import { type Instruction, prepare, SqliteStatement } from '../../sqlite/sqlite-statement.js';
import type { SchemaMode } from './capture/schema-rewriter.js';
import { TouchedRows } from './capture/touched-rows.js';
import type { Changeset } from './changeset/changeset.js';
import { effectsOf } from './compile/effects.js';
import { compile } from './compile/statements.js';
import { refuseObligations } from './constraints/obligation-list.js';
import type { StorageEngine } from './engine.js';
import { alterLegacy, loggedText } from './legacy-alter.js';
import { runCaptured } from './run-captured.js';
import { rehearse } from './schema/rehearsal.js';

/** If this throws, the caller undoes the statement. */
export function changeSchema(
  engine: StorageEngine,
  changeset: Changeset,
  text: SqlText,
  operation: StatementOperation,
  foreignKeys: boolean,
): void {
  const mode = foreignKeys ? 'serving' : 'unlinked';
  const before = engine.schema;
  const verb = `${text.word(0)} ${text.word(1)}`;
  const as = text.find(0, (word) => word === 'AS' || word === '(');
  if (verb === 'CREATE TABLE' && text.word(as) === 'AS') {
    createFromQuery(engine, changeset, text, as, operation, mode);
  } else {
    if (verb === 'ALTER TABLE') {
      // An unfinished import lists its tables by name, so a renamed table would escape that list.
      refuseUnfinished(unfinishedLoadIn(before.catalog), text.name(text.word(3) === '.' ? 4 : 2));
      engine.removeOwnEdits();
    }
    const legacy = verb === 'ALTER TABLE' && operation.legacyAlter ? { sql: text.sql, foreignKeys } : undefined;
    if (verb === 'DROP TABLE') dropTable(engine, changeset, text, mode);
    else if (legacy) alterLegacy(engine, legacy);
    else engine.define(text.sql, () => execute(engine, text.sql));
    if (verb === 'ALTER TABLE') checkAddedColumn(engine, text);
    if (engine.schema !== before) {
      const logged = legacy ? loggedText(legacy) : text.sql;
      rehearse(engine.parsed.functions, text, before, engine.schema, logged);
      changeset.schema(logged);
    }
  }
  const { schema } = engine;
  checkTemporaries(engine.parsed);
  if (text.word(0) === 'CREATE') {
    const last = before.rows.at(-1)?.rowid ?? 0;
    const added = schema.rows.slice(schema.rows.findLastIndex(({ rowid }) => rowid <= last) + 1);
    for (const row of added) schema.check(row);
  } else {
    const known = new Set(before.rows.map(({ sql }) => sql));
    for (const row of schema.rows) if (!known.has(row.sql)) schema.check(row);
  }
}

/** Every shard does this before it votes, so all of them commit the same catalog. */
export function dropTemporaries(engine: StorageEngine, changeset: Changeset): void {
  try {
    for (const { type, name } of temporariesOf(engine.schema.catalog).reverse()) {
      const sql = `DROP ${type} IF EXISTS ${quoteName(name)}`;
      changeSchema(engine, changeset, new SqlText(sql), { type: 'statement', sql, params: [] }, false);
    }
  } catch (error) {
    throw toSprintError(error);
  }
}

function execute({ sqlite }: StorageEngine, sql: string): void {
  prepare(sqlite, sql);
  sqlite.exec(sql);
}

/**
 * SQLite does not compute a new column for the existing rows, so this does. A row for which that fails, or gives
 * invalid text, could never be restored by an undo or from a checkpoint.
 */
function checkAddedColumn({ sqlite, schema }: StorageEngine, text: SqlText): void {
  const name = text.word(3) === '.' ? 4 : 2;
  const table = text.word(name + 1) === 'ADD' ? schema.table(text.name(name)) : undefined;
  const added = table?.declared.at(-1);
  if (table === undefined || added === undefined) return;
  const column = quoteName(added.name);
  const values = `SELECT ${column} FROM ${table.reference} NOT INDEXED ${added.hidden === 0 ? 'LIMIT 1' : ''}`;
  sqlite.prepare(`SELECT count(${RESERVED}check_text(${column}, CAST(${column} AS BLOB))) FROM (${values})`).get();
}

/** With foreign keys on, SQLite first deletes the table's rows, which can cascade. */
function dropTable(engine: StorageEngine, changeset: Changeset, text: SqlText, mode: SchemaMode): void {
  const { sqlite, schema } = engine;
  engine.ready(mode);
  const dropped = schema.table(text.name(text.find(0, () => false) - 1));
  prepare(sqlite, text.sql);
  const program = sqlite.prepare<[], Instruction>(`EXPLAIN ${text.sql}`).raw().all();
  if (
    dropped === undefined ||
    !program.some(([, opcode]) => opcode === 'FkIfZero' || opcode === 'Program' || opcode === 'FkCounter')
  ) {
    engine.define(text.sql, () => sqlite.exec(text.sql));
    return;
  }
  const all = effectsOf(
    sqlite,
    schema,
    text,
    program.filter(([, opcode, , , p3]) => !opcode.startsWith('Open') || p3 === 0),
    mode === 'serving',
  );
  const written = all.written.filter((table) => table !== dropped);
  const counted = written.filter((table) => table.logsSequence).map(({ name }) => name);
  const effects = { ...all, written, sequences: counted.length > 0 ? counted : undefined };
  for (const table of written) engine.watch(table, undefined);
  for (const table of effects.shadows) engine.shadows.watch(table);
  engine.ready(mode, false);
  const touched = new TouchedRows();
  engine.define(text.sql, () => {
    runCaptured(engine, changeset, effects, touched, () => {
      sqlite.exec(text.sql);
      touched.forget(dropped);
    });
    refuseObligations(engine, effects, touched);
  });
}

/** Runs CREATE TABLE AS in two parts: an empty table of the query's shape, and an INSERT that is captured as any is. */
function createFromQuery(
  engine: StorageEngine,
  changeset: Changeset,
  text: SqlText,
  as: number,
  { params, exact, now }: StatementOperation,
  mode: SchemaMode,
): void {
  const before = engine.schema;
  engine.ready(mode);
  prepare(engine.sqlite, text.sql);
  const select = text.source([as + 1, text.find(as, () => false)]);
  const shape = new SqlText(`${text.source([0, as + 1])} SELECT * FROM (${select}) LIMIT 0`);
  const create = new SqliteStatement(engine.sqlite, shape, { protect: () => {} });
  engine.define(shape.sql, () => create.run(params, exact));
  const made = engine.schema.rows.find(({ name, type }) => type === 'table' && fold(name) === text.name(as - 1));
  if (engine.schema === before || !made?.sql) return;

  changeset.schema(made.sql);
  const insert = `INSERT INTO ${quoteName(made.name)} ${select}`;
  const { query, effects } = compile(
    engine,
    new SqlText(now === undefined ? insert : engine.clock.rewrite(insert)),
    mode,
  );
  engine.ready(mode, effects.showsDefaults);
  runCaptured(engine, changeset, effects, effects.directColumns ? undefined : new TouchedRows(), () =>
    query.run(params, exact),
  );
}
