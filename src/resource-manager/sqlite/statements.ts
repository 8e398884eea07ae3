// A client's SQL, compiled once for the current schema, with the triggers that capture its writes.

import type { Database } from 'better-sqlite3';
import { BoundRows } from './bound-rows.js';
import { type Effects, effectsOf } from './effects.js';
import type { SchemaMode } from './instruments.js';
import type { ShardLimits } from './limits.js';
import type { LoopGuard } from './loop-guard.js';
import { type Instruction, Query } from './query.js';
import { supplyRowids } from './rowids.js';
import type { Schema } from './schema.js';
import type { ShadowCapture } from './shadow-capture.js';
import type { SqlText } from './sql-text.js';
import type { Table } from './table.js';

/** What compiling needs of an `Engine`. */
export interface Compiler {
  readonly sqlite: Database;
  readonly schema: Schema;
  readonly guard: LoopGuard;
  readonly limits: ShardLimits;
  readonly shadows: ShadowCapture;
  ready(mode: SchemaMode): void;
  watch(table: Table, directColumns: readonly number[] | undefined, inserts: boolean): void;
}

export interface DataStatement {
  readonly kind: 'data';
  readonly query: Query;
  readonly effects: Effects;
  /** The schema that it was compiled against, and must run under. */
  readonly mode: SchemaMode;
  /** With these, whoever runs it must either record its rows or have the table's inserts watched. */
  readonly boundRows: BoundRows | undefined;
}

/** With `findsBoundRows`, the caller takes on the duty that `boundRows` names. */
export function compile(engine: Compiler, text: SqlText, mode: SchemaMode, findsBoundRows = false): DataStatement {
  const { sqlite, schema, guard, limits } = engine;
  engine.ready(mode);
  let program: readonly Instruction[] = [];
  const inspect = (explained: readonly Instruction[]): void => {
    program = explained;
    if (text.word(0) !== 'EXPLAIN') supplyRowids(text, schema);
  };
  const query = new Query(sqlite, text, guard, { limits, inspect });
  const effects = effectsOf(sqlite, schema, text, program);
  const [target] = effects.written;
  const boundRows = findsBoundRows && target && effects.directColumns ? BoundRows.of(text, target) : undefined;
  const inserts = boundRows === undefined && text.words.includes('INTO');
  for (const table of effects.written) engine.watch(table, effects.directColumns, inserts);
  for (const table of effects.shadows) engine.shadows.watch(table);
  return { kind: 'data', query, effects, mode, boundRows };
}
