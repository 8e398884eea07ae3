// Finds the rows that a write in a scratch database lacks. Temporary triggers report each row that the write changes or
// tries to store. From those follow the rows that SQLite looked for: rivals for a unique key, parents, children, and the
// rows that the table's triggers use. They are fetched under the transaction's locks, and if there were any, the write
// runs again. A run after which nothing is missing has seen all that it would have seen in one SQLite.

import type { Effects } from '../../sql/analysis/effects.js';
import type { TriggerLookup } from '../../sql/analysis/trigger-rows.js';
import type { Schema } from '../../sql/catalog/schema.js';
import type { Table } from '../../sql/catalog/table.js';
import { constraintsOf } from '../../sql/constraints/constraints.js';
import { sameTuple } from '../../sql/constraints/obligations.js';
import type { Projection, Tuple } from '../../sql/constraints/projection.js';
import { MAX_GATHERED_ROWS } from '../../sql/limits.js';
import { quoteName } from '../../sql/names.js';
import { RESERVED } from '../../sql/syntax/sql-text.js';
import type { ExactValue } from '../../sql/values.js';
import { highestOf } from './ids.js';
import type { Program } from './program.js';
import { namesOf, type RowFetcher, selectFrom, shardsHolding, signatureOf } from './row-fetcher.js';
import { findRows, type Search } from './row-finder.js';
import { type ScratchDatabase, scratchIsFull } from './scratch.js';

/** Each run follows a cascade one step further. After this many, the tables are fetched whole. */
const MAX_RUNS = 32;
/** A row before and after its change must fit the arguments of one call. */
const MAX_COLUMNS = 490;
/** What a BEFORE INSERT trigger sees when SQLite has yet to choose the rowid. */
const UNCHOSEN_ROWID = -1n;
const REPORT = `${RESERVED}report`;
const EVENTS = ['BEFORE INSERT', 'AFTER INSERT', 'BEFORE UPDATE', 'AFTER UPDATE', 'BEFORE DELETE'] as const;

/** Unique keys go first, because a conflict can make the other searches needless. */
type Stage = 'unique' | 'rowid' | 'related';

interface Wanted {
  readonly search: Search;
  readonly stage: Stage;
  readonly tuples: Map<string, Tuple>;
}

export class MissingRows {
  readonly #schema: Schema;
  readonly #fetcher: RowFetcher;
  readonly #foreignKeys: boolean;
  readonly #opened = new Set<Table>();
  readonly #written = new Set<Table>();
  readonly #triggerLookups: TriggerLookup[] = [];
  /** REPLACE deletes rows without firing a trigger, so any row that it could meet is treated as deleted. */
  #replaces = false;
  readonly #rivals: [Table, Tuple][] = [];
  readonly #highestIds = new Map<Table, bigint>();
  readonly #searched = new Map<Projection, Set<string>>();
  /** For each table, the identities of the rows in so many of the portions that the fetcher keeps. */
  readonly #present = new Map<Table, { readonly identities: Set<string>; portions: number }>();
  #runs = 0;
  // What the latest run has looked for.
  #wanted = new Map<Projection, Wanted>();
  #generatesIds = new Set<Table>();

  static canWatch({ writes }: Program): boolean {
    return [...writes].every(({ imageColumns }) => imageColumns.length <= MAX_COLUMNS);
  }

  constructor(schema: Schema, fetcher: RowFetcher, foreignKeys: boolean) {
    this.#schema = schema;
    this.#fetcher = fetcher;
    this.#foreignKeys = foreignKeys;
  }

  /** Prepares for a statement. Of the tables that it opens, those that are not `partial` are fetched whole. */
  async expect(program: Program, effects: Effects | undefined, partial: ReadonlySet<Table>): Promise<void> {
    for (const table of program.tables) this.#opened.add(table);
    for (const table of program.writes) this.#written.add(table);
    this.#triggerLookups.push(...(effects?.triggerLookups ?? []));
    if (effects?.resolutions.has('Replace')) {
      this.#replaces = true;
      this.#searched.clear();
    }
    for (const table of program.tables)
      if (!partial.has(table)) await this.#fetcher.fetchWhole(table, table.imageColumns);
  }

  /** Call it before each run, once the scratch database has its rows. */
  watch({ sqlite }: ScratchDatabase): void {
    this.#wanted = new Map();
    this.#generatesIds = new Set();
    for (const [table, row] of this.#rivals) this.#noteChange(table, row, undefined);
    const tables = [...this.#written];
    const mayGenerate = new Set<Table>();
    sqlite.function(REPORT, { varargs: true, safeIntegers: true }, (site: bigint, ...values: ExactValue[]) => {
      const table = tables[Math.floor(Number(site) / EVENTS.length)];
      const event = EVENTS[Number(site) % EVENTS.length];
      if (table === undefined || event === undefined) return null;
      const old = event.endsWith('INSERT') ? undefined : values.splice(0, table.imageColumns.length);
      const row = event.endsWith('DELETE') ? undefined : values;
      if (event === 'BEFORE INSERT' && table.id && row?.[table.imageColumns.indexOf(table.id)] === UNCHOSEN_ROWID)
        mayGenerate.add(table);
      // AUTOINCREMENT counts a row that is not stored too. A partitioned table's ids have gaps in any case.
      const counts = event.endsWith('INSERT') && table.autoIncrement && !table.key;
      if (counts || (event === 'AFTER INSERT' && mayGenerate.has(table))) this.#generatesIds.add(table);
      this.#noteChange(table, old, row, event === 'BEFORE INSERT');
      if (row && this.#replaces && event.startsWith('AFTER')) this.#noteChange(table, row, undefined);
      return null;
    });
    for (const [number, table] of tables.entries()) {
      const list = (row: string): string[] => namesOf(table.imageColumns).map((name) => `${row}.${quoteName(name)}`);
      for (const [kind, event] of EVENTS.entries()) {
        const site = number * EVENTS.length + kind;
        const values = [
          ...(event.endsWith('INSERT') ? [] : list('old')),
          ...(event.endsWith('DELETE') ? [] : list('new')),
        ];
        // A temporary trigger fires before the user's, so none of those can skip it.
        sqlite.exec(
          `CREATE TEMP TRIGGER ${REPORT}${site} ${event} ON main.${quoteName(table.name)} BEGIN SELECT ${REPORT}(${site}, ${values}); END`,
        );
      }
    }
  }

  /** Fetches what the latest run lacked, and returns whether there was anything. */
  async fetch(): Promise<boolean> {
    if (++this.#runs % MAX_RUNS === 0) {
      for (const table of this.#opened) await this.#fetcher.fetchWhole(table, table.imageColumns);
      return true;
    }
    return (await this.#search('unique')) || (await this.#fetchLastRows()) || this.#searchRest();
  }

  async #searchRest(): Promise<boolean> {
    const foundRival = await this.#search('rowid');
    return (await this.#search('related')) || foundRival;
  }

  #noteChange(table: Table, old: Tuple | undefined, row: Tuple | undefined, mayLackId = false): void {
    const { uniqueKeys, toParents, fromChildren } = constraintsOf(this.#schema, table);
    for (const key of uniqueKeys) {
      const tuple = key.projection.of(row);
      if (sameTuple(key.projection.of(old), tuple)) continue;
      const isRowid = table.id !== undefined && key === uniqueKeys[0];
      if (!isRowid || !mayLackId || tuple?.[0] !== UNCHOSEN_ROWID) this.#want(key, isRowid ? 'rowid' : 'unique', tuple);
    }
    // SQLite counts violations. Removing a child whose parent seems to be missing would cancel a real one.
    for (const { sides } of this.#foreignKeys ? toParents : []) {
      if (sides) for (const each of [old, row]) this.#want(sides.parent, 'related', sides.child.of(each));
    }
    for (const { sides } of this.#foreignKeys ? fromChildren : []) {
      const tuple = sides?.parent.projection.of(old);
      if (sides && !sameTuple(tuple, sides.parent.projection.of(row)))
        this.#want({ projection: sides.child }, 'related', tuple);
    }
    for (const { tuple, match } of this.#triggerLookups) {
      if (tuple.table === table)
        for (const each of [old, row]) this.#want({ projection: match }, 'related', tuple.of(each));
    }
  }

  #want(search: Search, stage: Stage, tuple: Tuple | undefined): void {
    const { projection } = search;
    const { table } = projection;
    if (tuple === undefined || !this.#opened.has(table)) return;
    if (this.#fetcher.hasWhole(table) && (stage === 'related' || !this.#replaces)) return;
    const signature = signatureOf(tuple);
    if (this.#searched.get(projection)?.has(signature)) return;
    const wanted = this.#wanted.get(projection) ?? { search, stage, tuples: new Map() };
    // A parent key is also searched for rivals, and keeps the earlier stage.
    this.#wanted.set(projection, stage === 'related' ? wanted : { ...wanted, stage });
    if (wanted.tuples.set(signature, tuple).size > 2 * MAX_GATHERED_ROWS) throw scratchIsFull();
  }

  async #search(stage: Stage): Promise<boolean> {
    let isNew = false;
    for (const [projection, wanted] of [...this.#wanted]) {
      if (wanted.stage !== stage) continue;
      const { table } = projection;
      this.#wanted.delete(projection);
      const searched = this.#searched.get(projection) ?? new Set();
      this.#searched.set(projection, searched);
      for (const signature of wanted.tuples.keys()) searched.add(signature);
      const highest = stage === 'rowid' ? this.#highestIds.get(table) : undefined;
      const tuples = [...wanted.tuples.values()].filter(
        ([id]) => highest === undefined || typeof id !== 'bigint' || id <= highest,
      );
      const rows = (await findRows(this.#fetcher, wanted.search, tuples, table.imageColumns)).map(({ row }) => row);
      isNew = this.#keep(table, rows) || isNew;
      const mayBeRivals = this.#replaces && 'entries' in wanted.search && this.#written.has(table);
      for (const row of mayBeRivals ? rows : []) {
        this.#rivals.push([table, row]);
        // The row's children are looked for after the next run.
        isNew = true;
      }
    }
    return isNew;
  }

  /** Fetches the row with the highest id, so that the scratch database generates ids that no shard has. */
  async #fetchLastRows(): Promise<boolean> {
    const fetcher = this.#fetcher;
    const tables = [...this.#generatesIds].filter((table) => !this.#highestIds.has(table));
    for (const table of tables) {
      const { id, imageColumns } = table;
      const sql = `${selectFrom(table, imageColumns)} ORDER BY ${quoteName(id?.name ?? '')} DESC LIMIT 1`;
      const shards = shardsHolding(table, this.#schema.catalog);
      const rows = await fetcher.read({ sql, params: [], shards, keys: undefined });
      this.#keep(table, rows);
      await fetcher.fetchSequence(table);
      this.#highestIds.set(table, highestOf(rows.map((row) => (id && row[imageColumns.indexOf(id)]) ?? null)));
    }
    return tables.length > 0;
  }

  /** Keeps the rows for the scratch database, and returns whether it lacked one. */
  #keep(table: Table, rows: readonly ExactValue[][]): boolean {
    if (rows.length === 0 || this.#fetcher.hasWhole(table)) return false;
    const positions = table.identity.map((column) => table.imageColumns.indexOf(column));
    const identityOf = (row: Tuple): string => signatureOf(positions.map((position) => row[position] ?? null));
    const present = this.#present.get(table) ?? { identities: new Set(), portions: 0 };
    this.#present.set(table, present);
    for (const portion of this.#fetcher.keptOf(table).slice(present.portions)) {
      for (const row of portion) present.identities.add(identityOf(row));
      present.portions += 1;
    }
    const fresh = rows.filter((row) => !present.identities.has(identityOf(row)));
    this.#fetcher.keep(table.name, namesOf(table.imageColumns), fresh);
    return fresh.length > 0;
  }
}
