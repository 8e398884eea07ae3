// Copies a virtual table into a scratch database. Its shadow tables hold all its state, so a copy of them gives the
// same answers as the original.

import type { Schema } from '../../sql/catalog/schema.js';
import { contentSource } from '../../sql/catalog/virtual-tables.js';
import { quoteName } from '../../sql/names.js';
import type { PlanStep } from '../plan.js';
import type { RowFetcher } from './row-fetcher.js';
import { onlyOnShardZero, ScratchDatabase } from './scratch.js';

export class VirtualCopy {
  readonly #name: string;
  readonly #shadows: readonly (readonly [name: string, columns: string[]])[];

  constructor(schema: Schema, name: string) {
    const [object] = schema.objectsOf(name);
    if (object === undefined || contentSource(object.sql) !== undefined) throw onlyOnShardZero(name);
    this.#name = object.name;
    this.#shadows = ScratchDatabase.use({ remainingMs: 1 }, ({ sqlite }) => {
      sqlite.exec(object.sql);
      const names = sqlite.prepare<[], string>("SELECT name FROM pragma_table_list WHERE type = 'shadow'").pluck();
      const columns = sqlite.prepare<[string], string>('SELECT name FROM pragma_table_info(?)').pluck();
      return names.all().map((shadow) => [shadow, columns.all(shadow)] as const);
    });
    if (this.#shadows.length === 0) throw onlyOnShardZero(name);
  }

  async fetch(fetcher: RowFetcher): Promise<void> {
    for (const [name, columns] of this.#shadows) {
      const sql = `SELECT * FROM ${quoteName(name)}`;
      fetcher.keep(name, columns, await fetcher.readForScratch({ sql, params: [], shards: [0], keys: undefined }));
    }
  }

  /**
   * Empties the shadow tables of a new copy, makes them writable, and makes the virtual table forget what it has
   * cached.
   */
  empty({ sqlite }: ScratchDatabase): void {
    sqlite.unsafeMode(true);
    for (const [name] of this.#shadows) sqlite.exec(`DELETE FROM ${quoteName(name)}`);
    sqlite.exec('PRAGMA writable_schema = RESET');
  }

  explain(): PlanStep {
    return ['gather', [0], `all of the virtual table ${this.#name}`];
  }
}
