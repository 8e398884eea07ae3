// Fetches the dependent rows of a coordinator write. These are the rows that it may touch besides those that its own
// clauses read: rows that it can conflict with, and rows that its foreign keys and triggers use. If they have the same
// partition keys as the written rows, only those keys are fetched. Otherwise their tables are fetched whole.

import type { Expr } from 'sqlite3-parser';
import type { Analysis, Change } from '../../sql/analysis/analysis.js';
import { replacesNullKey } from '../../sql/analysis/effects.js';
import { distinctKeys } from '../../sql/analysis/key-list.js';
import type { Column, Table } from '../../sql/catalog/table.js';
import { quoteName } from '../../sql/names.js';
import { isVolatile } from '../../sql/syntax/functions.js';
import { contains, isSubquery } from '../../sql/syntax/tree.js';
import type { ExactValue, Value } from '../../sql/values.js';
import { highestOf } from '../executor/ids.js';
import type { MayChange } from '../executor/row-diff.js';
import { distinctValues, namesOf, type RowFetcher, selectFrom, shardsHolding } from '../executor/row-fetcher.js';
import { inMemory } from '../executor/sink.js';
import type { Optimizations } from '../optimizations.js';
import { isSqliteError, type PlanStep, shardsOf } from '../plan.js';
import { ReadPlan } from '../planner/read-plan.js';
import { direction } from '../planner/sql-pieces.js';
import type { WriteContext } from './write-context.js';

export interface Inserted {
  readonly columns: readonly Column[];
  readonly rows: ExactValue[][];
}

/** How much of each table has been fetched. */
export interface Coverage {
  readonly whole: ReadonlySet<Table>;
  readonly mayChange: MayChange;
}

export class DependentRows {
  readonly #analysis: Analysis;
  readonly #change: Change;
  readonly #enabled: Optimizations;
  /**
   * A query that returns, for each row that an UPDATE or DELETE finds, its key, then its new keys, then its new ids.
   */
  readonly #probe: ReadPlan | undefined;
  /** The tables to which the write only adds rows, without reading any. */
  readonly #appendOnly: ReadonlySet<Table>;

  constructor({ analysis, change, enabled }: WriteContext) {
    this.#analysis = analysis;
    this.#change = change;
    this.#enabled = enabled;
    this.#probe = this.#planProbe();
    const { write, effects } = change;
    const givesId = (table: Table) => table === write.table && write.insertedValuesOf(table.id) !== undefined;
    this.#appendOnly = new Set([...effects.writes].filter((table) => !effects.reads.has(table) && !givesId(table)));
  }

  /**
   * The tables whose fetching this class decides. They include parent tables that the write's effects leave out, of
   * which no row is needed.
   */
  get tables(): Set<Table> {
    const { effects } = this.#change;
    const parents = [...effects.foreignKeys].flatMap(({ parent }) => this.#analysis.schema.table(parent) ?? []);
    return new Set([...effects.tables, ...parents]);
  }

  /** Fetches the dependent rows of the tables that are among `chosen`. */
  async gather(
    fetcher: RowFetcher,
    params: readonly Value[],
    chosen: ReadonlySet<Table>,
    inserted: Inserted | undefined,
  ): Promise<Coverage> {
    const { effects } = this.#change;
    const highest = new Map<Table, bigint>();
    for (const table of effects.inserts)
      if (chosen.has(table)) highest.set(table, await this.#gatherLast(fetcher, table));

    const values = await this.#keyValues(fetcher, params, inserted, highest);
    const keys = new Set(distinctKeys(values ?? []));
    const whole = new Set<Table>();
    for (const table of effects.tables) {
      if (!chosen.has(table) || this.#appendOnly.has(table)) continue;
      if (!values || !table.key || !this.#followsKeys(table)) {
        whole.add(table);
        await fetcher.fetchWhole(table, table.imageColumns);
      } else if (effects.exact) {
        fetcher.keep(
          table.name,
          namesOf(table.imageColumns),
          await fetcher.lookUp(table, table.imageColumns, table.key, values),
        );
      } else {
        await fetcher.fetchWhole(table, table.imageColumns, shardsOf([...keys], fetcher.access.catalog));
      }
    }
    return { whole, mayChange: (table, key) => whole.has(table) || this.#appendOnly.has(table) || keys.has(key) };
  }

  explain(params: readonly Value[], chosen: ReadonlySet<Table>): PlanStep[] {
    const { catalog } = this.#analysis.schema;
    const { write, effects } = this.#change;
    const keyed = this.#probe !== undefined || (write.kind === 'insert' && write.table?.key !== undefined);
    const gathers = [...effects.tables]
      .filter((table) => chosen.has(table))
      .map((table): PlanStep => {
        const rows = keyed && table.key && this.#followsKeys(table) ? 'the rows with the written keys' : 'every row';
        return [
          'gather',
          shardsHolding(table, catalog),
          `${this.#appendOnly.has(table) ? 'the last row' : rows} of ${table.name}`,
        ];
      });
    return [...(this.#probe?.explain(params) ?? []), ...gathers];
  }

  #followsKeys(table: Table): boolean {
    const { unconfined, childrenOfReplicated } = this.#change.effects;
    return !unconfined.has(table) && !childrenOfReplicated.has(table);
  }

  /**
   * Fetches the row with the highest id, so that the scratch database generates ids that no shard has. Returns the id
   * after which it will generate them.
   */
  async #gatherLast(fetcher: RowFetcher, table: Table): Promise<bigint> {
    if (table.id === undefined) return 0n;
    const where = { shards: shardsHolding(table, this.#analysis.schema.catalog), keys: undefined };
    const sql = `${selectFrom(table, table.imageColumns)} ORDER BY ${quoteName(table.id.name)} DESC LIMIT 1`;
    const rows = await fetcher.read({ sql, params: [], ...where });
    fetcher.keep(table.name, namesOf(table.imageColumns), rows);
    const position = table.imageColumns.indexOf(table.id);
    return highestOf([await fetcher.fetchSequence(table), ...rows.map((row) => row[position] ?? null)]);
  }

  /** The keys of the rows that the statement itself writes or conflicts with, if they can be known. */
  async #keyValues(
    fetcher: RowFetcher,
    params: readonly Value[],
    inserted: Inserted | undefined,
    highest: ReadonlyMap<Table, bigint>,
  ): Promise<ExactValue[] | undefined> {
    const { write } = this.#change;
    const { table } = write;
    if (!table?.key || write.repeatsColumn) return undefined;
    const found = inserted
      ? this.#insertedValues(table, inserted, highest.get(table) ?? 0n)
      : await this.#probed(fetcher, table, params);
    if (found === undefined || (replacesNullKey(write) && found.keys.includes(null))) return undefined;
    const ids = found.ids.filter((id) => id !== null);
    const holders = table.surrogate
      ? await fetcher.lookUp(table, [table.key], table.surrogate, distinctValues(ids))
      : [];
    return distinctValues([...found.keys, ...holders.flat()]);
  }

  #insertedValues(
    table: Table,
    { columns, rows }: Inserted,
    highest: bigint,
  ): { keys: ExactValue[]; ids: ExactValue[] } | undefined {
    const { write } = this.#change;
    if (write.changesTo(table.key).length > 0 || write.changesTo(table.surrogate).length > 0) return undefined;
    const valuesOf = (column: Column | undefined) => {
      const position = column ? columns.indexOf(column) : -1;
      return rows.map((row) => row[position] ?? null);
    };
    const keys = valuesOf(table.key);
    if (table.key !== table.id) return { keys, ids: valuesOf(table.surrogate) };
    // The generated ids can be predicted only if SQLite generates all of them.
    return {
      keys: keys.every((key) => key === null) ? keys.map((_, index) => highest + BigInt(index + 1)) : keys,
      ids: [],
    };
  }

  async #probed(
    fetcher: RowFetcher,
    table: Table,
    params: readonly Value[],
  ): Promise<{ keys: ExactValue[]; ids: ExactValue[] } | undefined> {
    const keyCount = 1 + this.#change.write.changesTo(table.key).length;
    try {
      const rows = await this.#probe?.run(fetcher.access, params, inMemory(true));
      return (
        rows && { keys: rows.flatMap((row) => row.slice(0, keyCount)), ids: rows.flatMap((row) => row.slice(keyCount)) }
      );
    } catch (error) {
      // The statement itself may never evaluate the expression that failed here, or may fail on another one first.
      if (isSqliteError(error)) return undefined;
      throw error;
    }
  }

  #planProbe(): ReadPlan | undefined {
    const { schema, statement, isFullyResolved } = this.#analysis;
    const { sql, node, renderer } = statement;
    const { write } = this.#change;
    const { table, target } = write;
    if (!table?.key || !target || !isFullyResolved || (node.type !== 'UpdateStmt' && node.type !== 'DeleteStmt'))
      return undefined;
    const changes = [...write.changesTo(table.key), ...write.changesTo(table.surrogate)].map(({ expr }) => expr);
    const isRepeatable = (expr: Expr | undefined): expr is Expr =>
      !!expr && !contains(expr, (each) => isSubquery(each) || isVolatile(each, schema.functions));
    const from = 'from' in node ? node.from : undefined;
    const clauses = [node.with, from, node.whereClause, ...(node.orderBy ?? [])];
    const views = this.#analysis.sources.some(({ block }) => block.volatile && block.query.sql !== sql);
    if (
      !changes.every(isRepeatable) ||
      views ||
      clauses.some((clause) => clause && contains(clause, (each) => isVolatile(each, schema.functions)))
    )
      return undefined;

    const text = (part: Parameters<typeof renderer.text>[1]) => renderer.text(sql, part);
    const alias = quoteName(target.alias);
    let select = `SELECT ${[`${alias}.${quoteName(table.key.name)}`, ...changes.map(text)]}`;
    select += ` ${from ? `${text(from)},` : 'FROM'} main.${quoteName(table.name)} AS ${alias}`;
    if (node.whereClause) select += ` WHERE ${text(node.whereClause)}`;
    const { limit, orderBy = [] } = node;
    if (limit && !from && orderBy.every(({ expr }) => expr.type !== 'NumericLiteral')) {
      // Ties are broken by rowid, so that this probe and the run in the scratch database pick the same rows.
      const terms = [
        ...orderBy.map((term) => text(term.expr) + direction(term)),
        ...namesOf(table.identity).map(quoteName),
      ];
      if (!limit.offset) select += ` ORDER BY ${terms} LIMIT ${text(limit.expr)}`;
    }
    return ReadPlan.ofPart(schema, this.#enabled, renderer.within(sql, node.with ? [node.with] : [], select));
  }
}
