// Applies a replicated table's changes in such a way that foreign keys act on this shard's partitioned rows.
//
// All the changes have to be one statement, since SQLite checks foreign keys when a statement ends, and the states in
// between may violate them. That statement is an INSERT into a temporary view, whose triggers make one change, or step,
// for each inserted row.

import { quoteName } from '../../../sql/names.js';
import { RESERVED, SqlText } from '../../../sql/syntax/sql-text.js';
import type { ExactValue } from '../../../sql/values.js';
import type { Capture } from '../capture/capture.js';
import type { CaptureTriggers } from '../capture/capture-triggers.js';
import type { SchemaRewriter } from '../capture/schema-rewriter.js';
import { type Compiler, compile, type DataStatement } from '../compile/statements.js';
import type { StoredTable } from '../schema/table.js';
import type { RowChange } from './apply.js';
import type { References } from './references.js';

const KINDS = ['delete', 'update', 'insert'] as const;
const MAX_PLANS = 64;

interface EngineParts extends Compiler {
  readonly capture: Capture;
  readonly rewriter: SchemaRewriter;
  readonly triggers: CaptureTriggers;
  readonly references: References;
  discardCompiled(): void;
}

export class Cascade {
  readonly #engine: EngineParts;
  readonly #plans = new Map<string, DataStatement>();
  #steps: readonly RowChange[] = [];
  #current: RowChange | undefined;
  /** Whether the current step has yet to reach its own row. Any change after that is a foreign key's action. */
  #pending = false;

  constructor(engine: EngineParts) {
    this.#engine = engine;
    const options = { safeIntegers: true };
    engine.sqlite.function(`${RESERVED}step`, (index: number) => {
      this.#current = this.#steps[index];
      this.#pending = this.#current?.before !== undefined;
      return this.#current === undefined ? null : stepCode(this.#current.table, kindOf(this.#current));
    });
    const reader =
      (side: 'before' | 'after') =>
      (position: bigint): ExactValue =>
        this.#current?.[side]?.[Number(position)] ?? null;
    engine.sqlite.function(`${RESERVED}before`, options, reader('before'));
    engine.sqlite.function(`${RESERVED}after`, options, reader('after'));
  }

  clear(): void {
    this.#plans.clear();
  }

  /** Returns the statement that applies the changes, or undefined if no foreign key needs to see them. */
  plan(changes: readonly RowChange[], defersAll: boolean): DataStatement | undefined {
    const { references } = this.#engine;
    if (!changes.some((change) => references.disturbs(change) || references.isCounted(change, defersAll)))
      return undefined;
    const codes = new Map(changes.map((change) => [stepCode(change.table, kindOf(change)), change]));
    const signature = [...codes.keys()].sort().join();
    if (this.#plans.size >= MAX_PLANS && !this.#plans.has(signature)) this.#engine.discardCompiled();
    const plan = this.#plans.get(signature) ?? this.#compile(codes);
    this.#plans.set(signature, plan);
    return plan;
  }

  run(plan: DataStatement, changes: readonly RowChange[]): void {
    const { capture, rewriter } = this.#engine;
    this.#steps = KINDS.flatMap((kind) => changes.filter((change) => kindOf(change) === kind));
    rewriter.firing = 'partitioned';
    // Actions on tables that are not partitioned are skipped. They ran on shard 0, and are among the changes already.
    capture.skips = (table) => {
      const direct = this.#pending;
      this.#pending = false;
      return !direct && table.placement !== 'partitioned';
    };
    try {
      plan.query.run([JSON.stringify([...this.#steps.keys()])]);
    } finally {
      this.#steps = [];
      rewriter.firing = 'all';
      capture.skips = undefined;
    }
  }

  #compile(codes: ReadonlyMap<number, RowChange>): DataStatement {
    const { triggers } = this.#engine;
    const view = triggers.want((name) => `CREATE TEMP VIEW ${name} (step) AS SELECT 0`);
    for (const [code, change] of codes) {
      const when = `WHEN ${RESERVED}step(new.step) = ${code}`;
      const body = stepSql(change.table, kindOf(change));
      triggers.want((name) => `CREATE TEMP TRIGGER ${name} INSTEAD OF INSERT ON ${view} ${when} BEGIN ${body}; END`);
    }
    return compile(this.#engine, new SqlText(`INSERT INTO temp.${view} SELECT value FROM json_each(?)`), 'serving');
  }
}

function kindOf({ before, after }: RowChange): (typeof KINDS)[number] {
  if (before === undefined) return 'insert';
  return after === undefined ? 'delete' : 'update';
}

function stepCode(table: StoredTable, kind: (typeof KINDS)[number]): number {
  return table.index * KINDS.length + KINDS.indexOf(kind);
}

function stepSql(table: StoredTable, kind: (typeof KINDS)[number]): string {
  const name = quoteName(table.name);
  const values = table.columns.map((_, position) => `${RESERVED}after(${position})`);
  // The function call is wrapped in a subquery, so that SQLite looks its value up in an index.
  const where = table.matchKey((position) => `(SELECT ${RESERVED}before(${position}) WHERE new.step >= 0)`);
  if (kind === 'insert') return `INSERT INTO ${name} (${table.list()}) VALUES (${values})`;
  if (kind === 'delete') return `DELETE FROM ${name} WHERE ${where}`;
  return `UPDATE ${name} SET (${table.list()}) = (${values}) WHERE ${where}`;
}
