// A statement that may read the schema, and so runs with SprintDB's own objects out of sight.

import type { Database } from 'better-sqlite3';
import type { SqlText } from '../../../sql/syntax/sql-text.js';
import type { ExactValue, Value } from '../../../sql/values.js';
import { accessOf, SCHEMA_PAGE } from '../../../sqlite/bytecode.js';
import type { DeadlineGuard } from '../../../sqlite/deadline-guard.js';
import type { ShardLimits } from '../../../sqlite/limits.js';
import { type Instruction, SqliteStatement, type Written } from '../../../sqlite/sqlite-statement.js';
import type { ShardSchema } from '../schema/schema.js';
import { hideFromPragmas, type VisibleSchema } from '../schema/visible-schema.js';

/** The parts of a `StorageEngine` that preparing needs. */
export interface Preparer {
  readonly sqlite: Database;
  readonly schema: ShardSchema;
  readonly guard: DeadlineGuard;
  readonly limits: ShardLimits;
  readonly visible: VisibleSchema;
}

const SCHEMA_TABLES = /sqlite_(temp_)?(schema|master)|dbstat|pragma_table_list/i;

/** Prepares a user's statement. `inspect` is shown its program first. */
export function prepareForUser(
  engine: Preparer,
  text: SqlText,
  inspect: (program: readonly Instruction[]) => void,
): SqliteStatement {
  const { sqlite, schema, guard, limits } = engine;
  const edit = (program: readonly Instruction[]): void => {
    inspect(program);
    hideFromPragmas(text);
  };
  const texts = [text, ...schema.rows.filter(({ rootPage }) => rootPage === 0)];
  const naming = texts.map(({ sql }) => sql ?? '').filter((sql) => SCHEMA_TABLES.test(sql));
  if (naming.length === 0) return new SqliteStatement(sqlite, text, guard, { limits, inspect: edit });
  return new SchemaReader(engine, text, edit, /pragma_table_list/i.test(naming.join()));
}

/** Whether the statement has to run as it was prepared, with no shortcut. */
export function readsSchema(statement: SqliteStatement): boolean {
  return statement instanceof SchemaReader && statement.readsSchema;
}

class SchemaReader extends SqliteStatement {
  readonly readsSchema: boolean;
  readonly #visible: VisibleSchema;
  readonly #listsTables: boolean;

  constructor(engine: Preparer, text: SqlText, edit: (program: readonly Instruction[]) => void, listsTables: boolean) {
    let opened = false;
    const inspect = (program: readonly Instruction[]): void => {
      opened = program.some(mayOpenSchema);
      edit(program);
    };
    super(engine.sqlite, text, engine.guard, { limits: engine.limits, inspect });
    this.readsSchema = opened;
    this.#visible = engine.visible;
    this.#listsTables = listsTables;
  }

  override run(params: readonly Value[], exact = false): ReturnType<SqliteStatement['run']> {
    return this.#shown(() => super.run(params, exact));
  }

  override rows(params: readonly Value[], exact = false): Value[][] {
    return this.#shown(() => super.rows(params, exact));
  }

  override write(values: readonly ExactValue[], exact = false): Written {
    return this.#shown(() => super.write(values, exact));
  }

  override *iterate(params: readonly Value[], exact = false): Generator<Value[]> {
    const restore = this.#show();
    try {
      yield* super.iterate(params, exact);
    } finally {
      restore?.();
    }
  }

  #shown<Result>(run: () => Result): Result {
    const restore = this.#show();
    try {
      return run();
    } finally {
      restore?.();
    }
  }

  #show(): (() => void) | undefined {
    return this.readsSchema ? this.#visible.show(this.#listsTables) : undefined;
  }
}

function mayOpenSchema(instruction: Instruction): boolean {
  const access = accessOf(instruction);
  return access?.type === 'virtual' || (access?.type === 'table' && access.rootPage === SCHEMA_PAGE);
}
