// Creates the temporary triggers that report changed rows to `Capture`. A trigger is created when a statement first
// needs it. So a follower has none, and a table pays only for the ways in which it is actually written.

import { quoteName, quoteString } from '../../../sql/names.js';
import { RESERVED } from '../../../sql/syntax/sql-text.js';
import type { SqliteConnection } from '../../../sqlite/connection.js';
import type { StatementClock } from '../../../sqlite/statement-clock.js';
import type { IndexInfo, StoredTable } from '../schema/table.js';

/** The table and columns that a trigger reports on. The trigger passes the index of its site as its last argument. */
export interface TriggerSite {
  readonly table: StoredTable;
  /** The columns that an update trigger reports. */
  readonly columns: readonly number[];
}

interface Watch {
  readonly site: number;
  /**
   * The update triggers, by name, each with the group of columns that it reports. A column belongs to at most one
   * group, and every statement sets either all the columns of a group or none of them.
   */
  readonly groups: Map<string, readonly number[]>;
  /** The columns of all the groups. */
  readonly grouped: Set<number>;
  inserts: boolean;
  indirect: boolean;
}

const MAX_ARGUMENTS = 900;

export class CaptureTriggers {
  readonly #connection: SqliteConnection;
  readonly #clock: StatementClock;
  readonly #wanted = new Map<string, (name: string) => string>();
  readonly #watches = new Map<StoredTable, Watch>();
  #sites: TriggerSite[] = [];
  #made = 0;
  #synced = true;

  constructor(connection: SqliteConnection, clock: StatementClock) {
    this.#clock = clock;
    this.#connection = connection;
  }

  site(index: number): TriggerSite | undefined {
    return this.#sites[index];
  }

  /** Forgets all the triggers, because the schema is about to change or has changed. */
  clear(): void {
    this.#synced &&= this.#wanted.size === 0;
    this.#wanted.clear();
    this.#watches.clear();
    this.#sites = [];
  }

  /** Call it after a rollback, which may have dropped triggers or brought them back. */
  invalidate(): void {
    this.#synced = false;
  }

  /** Creates and drops temporary objects until exactly those that have been asked for exist. */
  sync(): void {
    if (this.#synced) return;
    const { sqlite } = this.#connection;
    const list = `SELECT name, type FROM temp.sqlite_schema WHERE name GLOB '${RESERVED}[0-9]*' ORDER BY rowid DESC`;
    const present = new Map(sqlite.prepare<[], [string, string]>(list).raw().all());
    for (const [name, type] of present) {
      if (!this.#wanted.has(name)) this.#connection.define(`DROP ${type} IF EXISTS temp.${name}`);
    }
    for (const [name, definition] of this.#wanted) {
      if (!present.has(name)) this.#connection.define(definition(name));
    }
    this.#synced = true;
  }

  /** Asks for a temporary object that lasts as long as the schema, and returns its name. */
  want(definition: (name: string) => string): string {
    this.#made += 1;
    const name = `${RESERVED}${this.#made}`;
    this.#wanted.set(name, definition);
    this.#synced = false;
    return name;
  }

  watchesInserts(table: StoredTable): boolean {
    return this.#watches.get(table)?.inserts ?? false;
  }

  watchesUpdates(table: StoredTable, columns: readonly number[]): boolean {
    const watch = this.#watches.get(table);
    if (watch === undefined) return false;
    if (watch.grouped.size > 0) for (const column of columns) if (watch.grouped.has(column)) return true;
    return watch.indirect;
  }

  watchInserts(table: StoredTable): void {
    const watch = this.#watchOf(table);
    if (watch.inserts) return;
    watch.inserts = true;
    this.#trigger(table, 'AFTER INSERT', '', reportInserted(table, watch.site));
  }

  /** A query that reports every row of the table as inserted, in the order of the rowids, and needs no trigger. */
  reportAllSql(table: StoredTable): string {
    const site = this.#sites.push({ table, columns: [] }) - 1;
    return reportInserted(table, site, ` FROM ${table.reference} AS new NOT INDEXED`);
  }

  /**
   * Prepares direct capture of a statement that deletes rows or sets these columns. The groups are split as needed, so
   * that the statement reports no column that it does not set.
   */
  watch(table: StoredTable, columns: readonly number[]): void {
    const { groups, grouped } = this.#watchOf(table);
    for (const column of columns) grouped.add(column);
    const rest = new Set(columns);
    for (const [name, group] of [...groups]) {
      const inside = group.filter((column) => rest.delete(column));
      if (inside.length === 0 || inside.length === group.length) continue;
      groups.delete(name);
      this.#wanted.delete(name);
      this.#addGroup(table, inside);
      this.#addGroup(
        table,
        group.filter((column) => !inside.includes(column)),
      );
    }
    if (rest.size > 0) this.#addGroup(table, [...rest]);
  }

  /**
   * Prepares indirect capture. Temporary triggers fire before the user's, so these triggers see each row before
   * anything changes it. They also look up the rows that REPLACE might delete, for which no trigger fires.
   */
  watchIndirectly(table: StoredTable): void {
    const watch = this.#watchOf(table);
    if (watch.indirect) return;
    watch.indirect = true;
    const { site } = watch;
    const when = `WHEN ${RESERVED}indirect()`;
    const changing = `SELECT ${call('changing', table.list('old.'), site, (last) => `CASE WHEN ${last} THEN RAISE(IGNORE) END`)};`;
    const expecting = `${conflictingRowsSql(table, site, this.#clock)} SELECT ${call('expecting', table.keyOf(table.list('new.')), site)};`;
    // SQLite computes generated columns for a BEFORE UPDATE trigger from only the new values that the trigger names, so
    // this names them all.
    const loading = `SELECT ${table.list('new.').slice(-2000)} WHERE 0;`;
    const values = [...table.list('new.'), ...table.keyOf(table.list('old.'))];
    const updated = checked(table.list('new.'), call('updated', values, site).join(' + '));
    this.#trigger(table, 'BEFORE INSERT', when, expecting);
    this.#trigger(table, 'BEFORE DELETE', when, changing);
    this.#trigger(table, 'BEFORE UPDATE', when, `${loading} ${changing} ${expecting}`);
    this.#trigger(table, 'AFTER UPDATE', when, updated);
  }

  #watchOf(table: StoredTable): Watch {
    let watch = this.#watches.get(table);
    if (watch === undefined) {
      const site = this.#sites.push({ table, columns: [] }) - 1;
      watch = { site, groups: new Map(), grouped: new Set(), inserts: false, indirect: false };
      this.#watches.set(table, watch);
      this.#trigger(table, 'AFTER DELETE', '', `SELECT ${call('deleted', table.list('old.'), site)};`);
    }
    return watch;
  }

  #addGroup(table: StoredTable, columns: readonly number[]): void {
    const site = this.#sites.push({ table, columns }) - 1;
    const names = columns.map((position) => quoteName(table.columns[position] ?? ''));
    const fresh = table.list('new.');
    const values = [
      ...names.flatMap((name) => [`old.${name}`, `new.${name}`]),
      ...table.locator.map((at) => fresh[at]),
    ];
    // New text or a new blob may have made the row too large, together with the columns that were not set.
    const body = checked(
      names.map((name) => `new.${name}`),
      `iif(${call('set', values, site).join(' + ')}, ${RESERVED}grown(${bytesSql(table.list('new.'))}), 0)`,
    );
    this.#watchOf(table).groups.set(this.#trigger(table, `AFTER UPDATE OF ${names}`, '', body), columns);
  }

  #trigger(table: StoredTable, event: string, when: string, body: string): string {
    return this.want((name) => `CREATE TEMP TRIGGER ${name} ${event} ON ${table.reference} ${when} BEGIN ${body} END`);
  }
}

/**
 * The SQL calls that hand the values to a capture function. Values beyond SQLite's limit on arguments go ahead, through
 * `hold`. The site is written as a REAL, which reaches JavaScript without becoming a bigint.
 */
function call(name: string, values: readonly unknown[], site: number, wrap = (last: string): string => last): string[] {
  const calls: string[] = [];
  let start = 0;
  for (; values.length - start > MAX_ARGUMENTS; start += MAX_ARGUMENTS) {
    calls.push(`${RESERVED}hold(${values.slice(start, start + MAX_ARGUMENTS)})`);
  }
  return [...calls, wrap(`${RESERVED}${name}(${values.slice(start)}, ${site}.0)`)];
}

function reportInserted(table: StoredTable, site: number, from = ''): string {
  const fresh = table.list('new.');
  return checked(fresh, call('inserted', fresh, site).join(' + '), from);
}

/** A trigger body that runs `report`, and checks the bytes of the new values if `report` doubts that they are UTF-8. */
function checked(fresh: readonly string[], report: string, from = ''): string {
  const checks = fresh.map((value) => `${RESERVED}check_text(${value}, CAST(${value} AS BLOB))`);
  return `SELECT ${checks.slice(-2000)}${from} WHERE ${report};`;
}

/**
 * An expression for the total bytes of the text and blobs among the values. It adds them up as a balanced tree, since
 * SQLite limits an expression's depth.
 */
export function bytesSql(values: readonly string[]): string {
  const half = values.length >> 1;
  if (half > 0) return `(${bytesSql(values.slice(0, half))} + ${bytesSql(values.slice(half))})`;
  return values.length === 0 ? '0' : `iif(${values} >= '', octet_length(${values}), 0)`;
}

/** Statements that report every row that shares a key or a unique value with the new row. Extra rows do no harm. */
function conflictingRowsSql(table: StoredTable, site: number, clock: StatementClock): string {
  const fresh = new Map(
    table.declared.map(({ name, notnull, dflt_value }) => {
      // REPLACE turns a NULL into the column's default.
      const value = `new.${quoteName(name)}`;
      return [name, notnull && dflt_value !== null ? `coalesce(${value}, ${defaultOf(dflt_value, clock)})` : value];
    }),
  );
  const conditions = table.indexes.filter(({ unique }) => unique).map((index) => sharesValues(table, index, fresh));
  const rowid = table.keyOf(table.list());
  if (table.rowid !== 'none') conditions.push(`${rowid} = new.${rowid}`);
  // The alias keeps a table named "new" from hiding the new row.
  const alias = /^(new|old)$/i.test(table.name) ? ' AS rival' : '';
  const select = `SELECT ${call('found', table.list(), site)} FROM ${table.reference}${alias}`;
  return conditions.map((condition) => `${select} WHERE ${condition};`).join(' ');
}

/** The expression for a column's default. There, a bare or quoted word stands for a string. */
function defaultOf(text: string, clock: StatementClock): string {
  const word = /^(?:"(.*)"|\[(.*)\]|`(.*)`|((?!null$|true$|false$|current_)[^\W\d]\w*))$/is.exec(text);
  const string = word?.slice(1).find((part) => part !== undefined);
  return string === undefined ? `(${clock.rewrite(`VALUES (${text}\n)`)})` : quoteString(string);
}

function sharesValues(table: StoredTable, { parts, text }: IndexInfo, fresh: ReadonlyMap<string, string>): string {
  const open = text?.words.indexOf('(') ?? 0;
  const where = text?.next(open) ?? 0;
  const covered = text?.word(where) === 'WHERE' ? `(${text.source([where + 1, text.words.length])})` : '1';
  const terms = parts.map(({ name, coll }, position) => {
    const collate = `COLLATE ${quoteName(coll)}`;
    if (name !== null || text === undefined) return `${quoteName(name ?? '')} = ${fresh.get(name ?? '')} ${collate}`;
    const [start, end] = text.items(open)[position] ?? [0, 0];
    const expression = text.source([start, ['ASC', 'DESC'].includes(text.word(end - 1)) ? end - 1 : end]);
    const row = [...fresh].map(([column, value]) => `${value} AS ${quoteName(column)}`);
    return `(${expression}) ${collate} = (SELECT ${expression} FROM (SELECT ${row}) AS ${quoteName(table.name)} WHERE ${covered})`;
  });
  // Without the WHERE clause of a partial index, SQLite could not use the index.
  return [...terms, covered].join(' AND ');
}
