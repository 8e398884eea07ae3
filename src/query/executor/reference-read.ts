// The reference executor's reads. It fetches every row of each table that SQLite's program opens, loads them with
// their rowids into tables made from the original DDL, and runs the text there. So it gives SQLite's answer, or LIMIT.
//
// An optimization that knows which rows of a table matter fetches those itself, and names the table as `chosen`.

import type { Table } from '../../sql/catalog/table.js';
import type { Value } from '../../sql/values.js';
import type { PlanStep } from '../plan.js';
import type { Program } from './program.js';
import { type RowFetcher, selectFrom, shardsHolding } from './row-fetcher.js';
import type { ScratchDatabase } from './scratch.js';
import type { Sink } from './sink.js';
import { VirtualCopy } from './virtual-copy.js';

export class ReferenceRead {
  readonly program: Program;
  readonly virtualCopies: readonly VirtualCopy[];
  readonly #wholeTables: readonly Table[];

  constructor(program: Program, chosen: ReadonlySet<Table> = new Set()) {
    if (program.refusal) throw program.refusal;
    this.program = program;
    this.#wholeTables = [...program.tables].filter((table) => !chosen.has(table) || program.contents.has(table));
    this.virtualCopies = [...program.virtualReads]
      .flatMap((name) => program.schema.virtualTable(name) ?? [])
      .map((table) => new VirtualCopy(table));
  }

  async run<Result>(fetcher: RowFetcher, params: readonly Value[], sink: Sink<Result>): Promise<Result> {
    await this.fetch(fetcher);
    return sink.fromScratch(fetcher.access, params, (scratch) => {
      this.load(scratch, fetcher);
      return scratch.prepare(this.program.sql);
    });
  }

  async fetch(fetcher: RowFetcher): Promise<void> {
    for (const table of this.#wholeTables) await fetcher.fetchWhole(table, this.program.columnsOf(table));
    for (const copy of this.virtualCopies) await copy.fetch(fetcher);
  }

  load(scratch: ScratchDatabase, fetcher: RowFetcher, again = false): void {
    this.program.setUp(scratch, () => {
      for (const copy of this.virtualCopies) copy.empty(scratch);
      fetcher.loadInto(scratch, again);
    });
  }

  explain(): PlanStep[] {
    const { program } = this;
    const gather = (table: Table): PlanStep => [
      'gather',
      shardsHolding(table, program.schema.catalog),
      selectFrom(table, program.columnsOf(table)),
    ];
    return [
      ...this.#wholeTables.map(gather),
      ...this.virtualCopies.map((copy) => copy.explain()),
      ['finish', undefined, program.sql],
    ];
  }
}
