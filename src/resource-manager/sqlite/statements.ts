// A client's SQL, compiled once for the current schema, with the triggers that capture its writes.

import type { Database } from 'better-sqlite3';
import { BoundedCache } from '../../sql/bounded-cache.js';
import { type Admitted, admit } from './admission.js';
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
  watch(table: Table, directColumns: readonly number[] | undefined): void;
}

export interface DataStatement {
  readonly kind: 'data';
  readonly query: Query;
  readonly effects: Effects;
  /** The schema that it was compiled against, and must run under. */
  readonly mode: SchemaMode;
}

export type Compiled = DataStatement | Exclude<Admitted, { kind: 'data' }>;

export class Statements {
  readonly #serving: BoundedCache<Compiled>;
  readonly #unlinked: BoundedCache<Compiled>;

  constructor(engine: Compiler) {
    const cache = (mode: SchemaMode): BoundedCache<Compiled> =>
      new BoundedCache((sql) => {
        const admitted = admit(sql);
        if (admitted.kind !== 'data') return admitted;
        // Pragmas report foreign keys whether or not they are enforced.
        const reports = admitted.text.word(0) === 'PRAGMA' || /pragma_foreign_key/i.test(sql);
        return compile(engine, admitted.text, reports ? 'serving' : mode);
      });
    this.#serving = cache('serving');
    this.#unlinked = cache('unlinked');
  }

  get(sql: string, foreignKeys: boolean): Compiled {
    return (foreignKeys ? this.#serving : this.#unlinked).get(sql);
  }

  clear(): void {
    this.#serving.clear();
    this.#unlinked.clear();
  }
}

export function compile(engine: Compiler, text: SqlText, mode: SchemaMode): DataStatement {
  const { sqlite, schema, guard, limits } = engine;
  engine.ready(mode);
  let program: readonly Instruction[] = [];
  const inspect = (explained: readonly Instruction[]): void => {
    program = explained;
    if (text.word(0) !== 'EXPLAIN') supplyRowids(text, schema);
  };
  const query = new Query(sqlite, text, guard, { limits, inspect });
  const effects = effectsOf(sqlite, schema, text, program);
  for (const table of effects.written) engine.watch(table, effects.directColumns);
  for (const table of effects.shadows) engine.shadows.watch(table);
  return { kind: 'data', query, effects, mode };
}
