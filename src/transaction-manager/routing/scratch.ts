// A SQLite in the client that lives for one statement, and finishes what no shard can finish alone.

import Sqlite from 'better-sqlite3';
import { toSprintError } from '../../resource-manager/sqlite/errors.js';
import { LoopGuard } from '../../resource-manager/sqlite/loop-guard.js';
import { Query } from '../../resource-manager/sqlite/query.js';
import { SqlText } from '../../resource-manager/sqlite/sql-text.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Analysis } from '../../sql/analysis.js';
import { quoteName } from '../../sql/names.js';
import type { Schema } from '../../sql/schema.js';
import type { ExactValue } from '../../sql/values.js';
import type { Session } from '../route.js';
import { placeholders } from './plan.js';

export class Scratch {
  readonly sqlite: Sqlite.Database = new Sqlite(':memory:');
  readonly #guard: LoopGuard;

  /** The steps may not wait, so that nothing outlives them. */
  static use<Result>(session: Pick<Session, 'remainingMs'>, steps: (scratch: Scratch) => Result): Result {
    const scratch = new Scratch(session);
    try {
      return steps(scratch);
    } catch (error) {
      throw toSprintError(error);
    } finally {
      scratch.sqlite.close();
    }
  }

  private constructor(session: Pick<Session, 'remainingMs'>) {
    this.#guard = new LoopGuard(this.sqlite, { nowMs: () => (session.remainingMs > 0 ? 0 : 1) });
    this.#guard.deadlineMs = 0;
    // The rows that come here are only some of their tables', and have passed their checks before.
    this.sqlite.exec('PRAGMA foreign_keys = OFF; PRAGMA ignore_check_constraints = ON; PRAGMA temp_store = MEMORY');
  }

  /** Creates tables with their indexes, and views, as they are on the shards. */
  copySchema(schema: Schema, names: Iterable<string>): void {
    for (const object of new Set([...names].flatMap((name) => schema.objectsOf(name)))) {
      if (object.type !== 'trigger') this.sqlite.exec(object.sql);
    }
  }

  /** Creates a view or trigger whose loops keep to the deadline. */
  define(sql: string): void {
    const text = new SqlText(sql);
    this.#guard.protect(text);
    this.sqlite.exec(text.toString());
  }

  /** A row that is there already is left as it is. */
  load(table: string, columns: readonly string[], rows: readonly ExactValue[][]): void {
    if (rows.length === 0) return;
    const list = columns.map(quoteName);
    const insert = this.sqlite.prepare(
      `INSERT OR IGNORE INTO ${quoteName(table)} (${list}) VALUES (${placeholders(list.length)})`,
    );
    this.sqlite.transaction(() => {
      for (const row of rows) {
        this.#guard.tick();
        insert.run(row);
      }
    })();
  }

  prepare(sql: string): Query {
    return new Query(this.sqlite, sql, this.#guard);
  }
}

/** The names of a statement's result columns. Throws what one SQLite would say of a mistake in it. */
export function describe({ schema, statement, sources, change, names }: Analysis): readonly string[] {
  const { effects } = change ?? {};
  const opaque = [
    ...sources.flatMap(({ relation }) => (relation.type === 'opaque' ? relation.name : [])),
    ...(effects?.opaque ?? []),
  ];
  const internal = opaque.find((name) => isInternal(schema, name));
  if (internal !== undefined) throw onlyOnShardZero(internal);
  return Scratch.use({ remainingMs: 1 }, (scratch) => {
    scratch.copySchema(schema, names);
    for (const { sql } of effects?.triggers.values() ?? []) scratch.sqlite.exec(sql);
    const prepared = scratch.sqlite.prepare(statement.sql);
    return prepared.reader ? prepared.columns().map(({ name }) => name) : [];
  });
}

export function onlyOnShardZero(name: string): SprintError {
  return new SprintError(
    'UNSUPPORTED',
    `${name} is a virtual or internal table on shard 0, and cannot be used in this way by a statement that needs ` +
      'other shards too. Use it in a statement of its own, in the same transaction.',
  );
}

export function refuseSingleFunction({ singleFunction }: Analysis): void {
  if (singleFunction === undefined) return;
  throw new SprintError(
    'UNSUPPORTED',
    `${singleFunction}() works only on shard 0, and this statement needs other shards too. Read their rows first, ` +
      'and bind the values in a statement of its own, in the same transaction.',
  );
}

function isInternal(schema: Schema, name: string): boolean {
  const owner = name.slice(0, Math.max(name.lastIndexOf('_'), 0));
  return /^(sqlite_|pragma_|dbstat$|fts3tokenize$)/i.test(name) || (schema.isVirtual(owner) && !schema.isVirtual(name));
}
