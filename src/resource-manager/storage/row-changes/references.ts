// The foreign keys among a shard's tables. They tell whether rows can be applied with foreign keys switched off.

import { fold, quoteName } from '../../../sql/names.js';
import { identical } from '../../../sql/values.js';
import type { Compiler } from '../compile/statements.js';
import type { StoredTable } from '../schema/table.js';
import type { RowChange } from './apply.js';

interface Reference {
  readonly child: StoredTable;
  readonly parent: StoredTable;
  /** The positions of the parent's columns that are referred to. */
  readonly positions: readonly number[];
  /** Whether this foreign key, or another one of the same child table, is deferred. */
  readonly deferred: boolean;
}

export class References {
  readonly #engine: Compiler;
  readonly #all: readonly Reference[];

  constructor(engine: Compiler) {
    const { schema, sqlite } = engine;
    this.#engine = engine;
    engine.ready('serving');
    const children = schema.rows.filter(({ type, sql }) => type === 'table' && /references/i.test(sql ?? ''));
    this.#all = children.flatMap(({ name }) => {
      const child = schema.table(name);
      const list = sqlite.pragma(`main.foreign_key_list(${quoteName(name)})`) as { table: string; to: string | null }[];
      return list.flatMap(({ table, to }) => {
        const parent = schema.table(table);
        if (child === undefined || parent === undefined) return [];
        return { child, parent, positions: positionsOf(parent, to), deferred: child.text.words.includes('DEFERRED') };
      });
    });
  }

  /** Whether the change takes away values that partitioned rows may refer to. */
  disturbs({ table, before, after }: RowChange): boolean {
    const changes = (at: number): boolean => !after || !identical(before?.[at], after[at]);
    return this.#all.some(
      ({ child, parent, positions }) =>
        before !== undefined && parent === table && child.placement === 'partitioned' && positions.some(changes),
    );
  }

  /** Whether the change may cause or resolve a deferred violation, of which SQLite keeps a count until the commit. */
  isCounted({ table }: RowChange, defersAll: boolean): boolean {
    return this.#deferred(defersAll).some(({ child, parent }) => child === table || parent === table);
  }

  /** Whether the change may resolve a deferred violation. */
  mayResolve({ table, before, after }: RowChange, defersAll: boolean): boolean {
    return this.#deferred(defersAll).some(
      ({ child, parent }) => (before && child === table) || (after && parent === table),
    );
  }

  /** Whether a row of a table with a deferred foreign key lacks its parent. This reads all of those tables. */
  hasOrphans(defersAll: boolean): boolean {
    const engine = this.#engine;
    engine.ready('serving');
    const check = engine.sqlite.prepare('SELECT 1 FROM pragma_foreign_key_check(?) LIMIT 1');
    const children = new Set(this.#deferred(defersAll).map(({ child }) => child.name));
    return [...children].some((name) => check.get(name) !== undefined);
  }

  #deferred(defersAll: boolean): readonly Reference[] {
    return defersAll ? this.#all : this.#all.filter(({ deferred }) => deferred);
  }
}

function positionsOf(parent: StoredTable, column: string | null): number[] {
  const names = column === null ? parent.declared.filter(({ pk }) => pk > 0).map(({ name }) => name) : [column];
  const positions = names.map((name) => parent.positionOf(fold(name)));
  // A generated column has no position, and may depend on any other column.
  return positions.includes(-1) ? [...parent.columns.keys()] : positions;
}
