// Works out which rows of a table a trigger uses, from the conditions that equate their columns with those of the row
// that fired it.

import type { CreateTriggerStmt } from 'sqlite3-parser';
import { type Field, type Source, tableOf } from '../binder/query.js';
import type { Schema } from '../catalog/schema.js';
import type { Column, Table } from '../catalog/table.js';
import { constraintsOf } from '../constraints/constraints.js';
import { Projection, partFor } from '../constraints/projection.js';
import { type Predicate, propagate } from './predicates.js';

/** The rows that a trigger uses in one table: those whose `match` equals the `tuple` of the row that fired it. */
export interface TriggerLookup {
  readonly tuple: Projection;
  readonly match: Projection;
}

export class TriggerRows {
  readonly #schema: Schema;
  /** Undefined for a trigger on a view. */
  readonly #table: Table | undefined;
  /** For `new` and for `old`, the column of that row which each field must equal. */
  readonly #origins: readonly ReadonlyMap<Field, Column>[];
  /** The same, for those of the two rows that the table holds or has held. */
  readonly #storedOrigins: readonly ReadonlyMap<Field, Column>[];

  /** `rows` are the sources for `new` and `old`. */
  constructor(schema: Schema, { time }: CreateTriggerStmt, rows: readonly Source[], predicates: readonly Predicate[]) {
    const exact = predicates.filter((each) => each.exact);
    const seedsOf = ({ fields }: Source) =>
      fields.flatMap((field) => (field.column?.generated === false ? [[field, field.column] as const] : []));
    this.#schema = schema;
    this.#table = rows[0]?.shape;
    this.#origins = rows.map((row) => propagate(exact, seedsOf(row)));
    this.#storedOrigins = this.#origins.slice(time === 'After' ? 0 : 1);
  }

  /** Whether a unique key holds the source to the firing row itself, so that it has that row's partition key. */
  isFiringRow(source: Source): boolean {
    const table = this.#table;
    if (table?.key === undefined || tableOf(source) !== table) return false;
    return constraintsOf(this.#schema, table).uniqueKeys.some(
      ({ projection: { parts, where } }) =>
        where === undefined &&
        this.#storedOrigins.some((origins) =>
          parts.every(
            ({ column, collation }) =>
              collation === column?.collation &&
              source.fields.some((field) => field.column === column && origins.get(field) === column),
          ),
        ),
    );
  }

  /** Returns undefined if the trigger may use any row of the source. */
  lookupFor(source: Source): TriggerLookup | undefined {
    const [firing, used] = [this.#table, tableOf(source)];
    const [pairs = []] = this.#origins
      .map((origins) =>
        source.fields.flatMap((field): [own: Column, origin: Column][] => {
          const origin = origins.get(field);
          return origin && field.column ? [[field.column, origin]] : [];
        }),
      )
      .sort((one, other) => other.length - one.length);
    if (firing === undefined || used === undefined || pairs.length === 0) return undefined;
    const parts = (side: 0 | 1) => pairs.map((pair) => partFor(pair[side]));
    return { tuple: new Projection(firing, parts(1)), match: new Projection(used, parts(0)) };
  }
}
