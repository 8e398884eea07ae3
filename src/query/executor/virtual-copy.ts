// Copies a virtual table into a scratch database. Its shadow tables hold all its state, so a copy of them gives the
// same answers as the original, and what a write changes in them can be sent back as rows.

import type { Operation } from '../../protocol/operations.js';
import type { VirtualTable } from '../../sql/catalog/virtual-tables.js';
import { quoteName } from '../../sql/names.js';
import type { ExactValue } from '../../sql/values.js';
import type { PlanStep } from '../plan.js';
import { type RowFetcher, signatureOf } from './row-fetcher.js';
import { ScratchDatabase } from './scratch.js';

interface Shadow {
  readonly name: string;
  readonly columns: readonly { readonly name: string; readonly pk: number }[];
}

export class VirtualCopy {
  readonly name: string;
  readonly #shadows: readonly Shadow[];

  constructor({ name, sql }: VirtualTable) {
    this.name = name;
    this.#shadows = ScratchDatabase.use({ remainingMs: 1 }, ({ sqlite }) => {
      sqlite.exec(sql);
      const names = sqlite.prepare<[], string>("SELECT name FROM pragma_table_list WHERE type = 'shadow'").pluck();
      const columns = sqlite.prepare<[string], Shadow['columns'][number]>('SELECT name, pk FROM pragma_table_info(?)');
      return names.all().map((shadow) => ({ name: shadow, columns: columns.all(shadow) }));
    });
  }

  async fetch(fetcher: RowFetcher): Promise<void> {
    for (const { name, columns } of this.#shadows) {
      const sql = `SELECT * FROM ${quoteName(name)}`;
      const rows = await fetcher.readForScratch({ sql, params: [], shards: [0], keys: undefined });
      fetcher.keep(
        name,
        columns.map((column) => column.name),
        rows,
      );
    }
  }

  /**
   * Empties the shadow tables of a new copy, makes them writable, and makes the virtual table forget what it has
   * cached.
   */
  empty({ sqlite }: ScratchDatabase): void {
    sqlite.unsafeMode(true);
    for (const { name } of this.#shadows) sqlite.exec(`DELETE FROM ${quoteName(name)}`);
    sqlite.exec('PRAGMA writable_schema = RESET');
  }

  /** Call it before a write. Once that has committed, the returned function gives the changes, for shard 0. */
  watch(scratch: ScratchDatabase): () => Operation[] {
    const rowsOf = ({ name }: Shadow): Map<string, ExactValue[]> => {
      const rows = scratch.prepare(`SELECT * FROM ${quoteName(name)}`).iterate([], true);
      return new Map(Array.from(rows, (row) => [signatureOf(row), row]));
    };
    const earlier = this.#shadows.map((shadow) => [shadow, rowsOf(shadow)] as const);
    return () =>
      earlier.flatMap(([shadow, before]): Operation[] => {
        const after = rowsOf(shadow);
        const rows = missingFrom(before, after);
        const removed = missingFrom(after, before).map((row) =>
          row.map((value, position) => (shadow.columns[position]?.pk ? value : null)),
        );
        return rows.length + removed.length > 0
          ? [{ type: 'refill', table: shadow.name, rows, removed, first: false }]
          : [];
      });
  }

  explain(): PlanStep {
    return ['gather', [0], `all of the virtual table ${this.name}`];
  }
}

function missingFrom<Row>(known: ReadonlyMap<string, Row>, rows: ReadonlyMap<string, Row>): Row[] {
  return [...rows].filter(([signature]) => !known.has(signature)).map(([, row]) => row);
}
