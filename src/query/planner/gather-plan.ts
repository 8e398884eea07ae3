// Brings a statement's `NeededRows` from the shards, and sets them out in a scratch database.

import { SprintError } from '../../runtime/sprint-error.js';
import type { Analysis } from '../../sql/analysis/analysis.js';
import type { Term } from '../../sql/analysis/constants.js';
import { distinctKeys, KeyList } from '../../sql/analysis/key-list.js';
import type { Query } from '../../sql/binder/query.js';
import type { Column, Table } from '../../sql/catalog/table.js';
import { MAX_PARAMETERS } from '../../sql/limits.js';
import { quoteName } from '../../sql/names.js';
import { embedsJson } from '../../sql/syntax/json.js';
import { Template } from '../../sql/syntax/render.js';
import type { ExactValue, Key, Value } from '../../sql/values.js';
import { lookupsFor, namesOf, type RowFetcher, type ShardQuery, selectFrom } from '../executor/row-fetcher.js';
import type { Scratch } from '../executor/scratch.js';
import { VirtualCopy } from '../executor/virtual-copy.js';
import { placeholders, type Step, shardsOf, waitForAll } from '../plan.js';
import { type Fetch, NeededRows } from './needed-rows.js';
import type { Pushdown } from './pushdown-draft.js';

export class GatherPlan {
  readonly needed: NeededRows;
  readonly #analysis: Analysis;
  /** For each table, the columns to bring. */
  readonly #columns = new Map<Table, Column[]>();
  /** Their generated columns are worked out here, since one that was brought would no longer be marked as JSON. */
  readonly #recomputed = new Set<Table>();
  readonly #copies: readonly VirtualCopy[];
  readonly #templates = new Map<Fetch | Pushdown, Template>();
  readonly #keyLists = new Map<readonly Term[], KeyList>();

  constructor(analysis: Analysis, omitted?: Query) {
    this.#analysis = analysis;
    this.needed = new NeededRows(analysis, omitted);
    const { fetches, splits, opaque } = this.needed;
    this.#copies = [...opaque].map((name) => new VirtualCopy(analysis.schema, name));
    for (const { table } of fetches) this.#columns.set(table, this.#columnsOf(table));
    for (const split of splits.values()) this.#templates.set(split, new Template(split.shardSql));
    for (const fetch of fetches) {
      const { table, source, filters } = fetch;
      const select = `${selectFrom(table, this.#columns.get(table) ?? [])} AS ${quoteName(source.alias || table.name)}`;
      this.#templates.set(
        fetch,
        new Template(filters.length > 0 ? `${select} WHERE ${filters.join(' AND ')}` : select),
      );
    }
  }

  /** Leaves out the fetches whose rows the caller brings itself. */
  async gather(
    fetcher: RowFetcher,
    params: readonly Value[],
    covered: (fetch: Fetch) => boolean = () => false,
  ): Promise<void> {
    const fetched = new Map<Fetch, Promise<Iterable<ExactValue[]>>>();
    for (const fetch of this.needed.fetches) {
      if (!covered(fetch))
        fetched.set(fetch, this.#fetch(fetcher, fetch, params, fetch.via && fetched.get(fetch.via.fetch)));
    }
    const partials = [...this.needed.splits.values()].map(async (split) => {
      const columns = split.declarations.map((_, index) => `$${index + 1}`);
      await fetcher.fetch(split.name, columns, this.#request(split, params));
    });
    await waitForAll<unknown>([...fetched.values(), ...partials, ...this.#copies.map((copy) => copy.gather(fetcher))]);
  }

  /** For a read. The tables keep their columns' affinities and collations, but no constraint. */
  createTables(scratch: Scratch): void {
    for (const [table, brought] of this.#columns) {
      const name = quoteName(table.name);
      const columns = table.columns.map((column) => {
        const type = column === table.id ? 'INTEGER PRIMARY KEY' : column.affinity.replace('INTEGER', 'INT');
        const formula = (this.#recomputed.has(table) && column.formula?.sql) || '';
        return `${quoteName(column.name)} ${type} COLLATE ${quoteName(column.collation)} ${formula}`;
      });
      // Two fetches can bring the same row.
      const identity = table.identity.map((each) => `${quoteName(each.name)} COLLATE binary`);
      let end = `, PRIMARY KEY (${identity})) WITHOUT ROWID`;
      if (table.hasRowid) end = table.id ? ')' : `, UNIQUE (${identity}))`;
      scratch.sqlite.exec(`CREATE TABLE ${name} (${columns}${end}`);
      // SQLite makes up no index for a correlated subquery, which would then take quadratic time.
      for (const [number, index] of this.#analysis.sources.length > 1 ? table.indexes.entries() : []) {
        const usable = index.columns.findIndex((column) => !column || column === table.id || !brought.includes(column));
        const prefix = index.columns
          .slice(0, usable < 0 ? undefined : usable)
          .map((column) => quoteName(column?.name ?? ''));
        if (prefix.length > 0)
          scratch.sqlite.exec(`CREATE INDEX ${quoteName(`sprint_${number}_${table.name}`)} ON ${name} (${prefix})`);
      }
    }
  }

  /** Once the tables are there. */
  setOut(scratch: Scratch, fetcher: RowFetcher): void {
    const { splits, views, replace } = this.needed;
    for (const { name, declarations } of splits.values()) scratch.sqlite.exec(`CREATE TABLE ${name} (${declarations})`);
    for (const copy of this.#copies) copy.create(scratch);
    fetcher.loadInto(scratch);
    for (const { finish } of splits.values()) if (finish) scratch.sqlite.exec(finish);
    for (const view of views) scratch.define(this.#analysis.statement.renderer.whole(view.sql, view.create, replace));
  }

  explain(params: readonly Value[]): Step[] {
    const stepFor = (step: string, part: Fetch | Pushdown, more = ''): Step => {
      const { shards, sql } = this.#request(part, params);
      return [step, shards, sql + more];
    };
    return [
      ...[...this.needed.splits.values()].map((split) => stepFor('push down', split)),
      ...this.#copies.map((copy) => copy.explain()),
      ...this.needed.fetches.map((fetch) => {
        const { via } = fetch;
        const narrowed = via && `, for the values of ${via.fetch.table.name}.${via.earlier.name} in ${via.column.name}`;
        return stepFor('gather', fetch, narrowed);
      }),
    ];
  }

  async #fetch(
    fetcher: RowFetcher,
    fetch: Fetch,
    params: readonly Value[],
    earlier: Promise<Iterable<ExactValue[]>> | undefined,
  ): Promise<Iterable<ExactValue[]>> {
    const { table, via, filters } = fetch;
    let request = this.#request(fetch, params);
    if (via && earlier) {
      const place = this.#columns.get(via.fetch.table)?.indexOf(via.earlier) ?? -1;
      const values = lookupsFor(await earlier, place);
      if (values?.length === 0) return [];
      if (values && values.length <= MAX_PARAMETERS - request.params.length) {
        const keys = via.column === table.key ? distinctKeys(values) : request.keys;
        const test = `${quoteName(via.column.name)} IN (${placeholders(values.length)})`;
        const sql = `${request.sql} ${filters.length > 0 ? 'AND' : 'WHERE'} ${test}`;
        request = { sql, params: [...request.params, ...values], keys, shards: this.#shards(table, keys) };
      }
    }
    return fetcher.fetch(table.name, namesOf(this.#columns.get(table) ?? []), request);
  }

  #request(part: Fetch | Pushdown, params: readonly Value[]): ShardQuery {
    const template = this.#templates.get(part) ?? new Template('');
    const query = { sql: template.sql, params: template.bind(params) };
    if ('table' in part) {
      const keys = this.#keys(part.keys, params);
      return { ...query, keys, shards: this.#shards(part.table, keys) };
    }
    const shards = shardsOf(this.#keys(part.shardKeys, params), this.#analysis.schema.catalog);
    return { ...query, shards, keys: this.#keys(part.lockKeys, params) };
  }

  #shards(table: Table, keys: readonly Key[] | undefined): number[] {
    return table.key ? shardsOf(keys, this.#analysis.schema.catalog) : [0];
  }

  #keys(terms: readonly Term[] | undefined, params: readonly Value[]): Key[] | undefined {
    if (terms === undefined) return undefined;
    const list = this.#keyLists.get(terms) ?? new KeyList(terms, this.#analysis.statement.renderer);
    this.#keyLists.set(terms, list);
    return list.keys(params);
  }

  #columnsOf(table: Table): Column[] {
    if (table.identity.length === 0) {
      throw new SprintError(
        'UNSUPPORTED',
        `The columns of ${table.name} hide every name of its rowid. Rename one of them.`,
      );
    }
    if (this.#analysis.change) return table.imaged;
    const fields = this.needed.fetches.flatMap((fetch) => (fetch.table === table ? fetch.source.fields : []));
    const used = fields.flatMap(({ column, used }) => (column && (used || !this.#analysis.regular) ? column : []));
    const texts = [this.#analysis.statement, ...this.needed.views].map(({ sql }) => sql);
    if (!used.some(({ formula }) => formula?.makesJson) || !texts.some(embedsJson)) {
      return [...new Set([...table.identity, ...used])];
    }
    this.#recomputed.add(table);
    return table.imaged;
  }
}
