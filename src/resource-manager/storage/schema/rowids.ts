// Generates the rowids of partitioned tables. SQLite's choice, the highest rowid plus one, would fail there in two
// ways. Two shards would generate the same id. And one transaction could get a rowid that another has freed, and needs
// again if it rolls back. So every INSERT is edited to ask for its rowid, from a counter that only rises.

import type { Database } from 'better-sqlite3';
import { SprintError } from '../../../runtime/sprint-error.js';
import { keyOf, shardOf } from '../../../sql/catalog/keys.js';
import { quoteName } from '../../../sql/names.js';
import { RESERVED, type SqlText } from '../../../sql/syntax/sql-text.js';
import type { ExactValue } from '../../../sql/values.js';
import { SEQUENCES, type ShardSchema } from './schema.js';
import type { StoredTable } from './table.js';

const PEEK = `${RESERVED}next_rowid`;
const TAKE = `${RESERVED}take_rowid`;
const MAX_ROWID = 2n ** 63n - 1n;
/** Among this many consecutive ids, every shard has one, unless the ids are so large that several share a key. */
const MAX_CANDIDATES = 1024;

export function defineRowidFunctions(sqlite: Database, shard: number, schema: () => ShardSchema): void {
  const next = (table: StoredTable): bigint => {
    const { catalog } = schema();
    const highest = table.highestRowid ?? MAX_ROWID;
    // Only one statement fills such a table, and its sender has given each shard a range of ids.
    if (table.isProvisional) return highest + 1n;
    for (let id = highest + 1n; id <= MAX_ROWID && id - highest <= MAX_CANDIDATES; id += 1n) {
      if (shardOf(keyOf(id), catalog) === shard) return id;
    }
    throw new SprintError('SQLITE_FULL', `The ids of ${table.name} are too large to go on from. Give each row its id.`);
  };
  // This function leaves the counter alone, because SQLite evaluates the rowid of a one-row INSERT twice if a BEFORE
  // trigger exists. Capturing the inserted row raises the counter.
  sqlite.function(PEEK, (index: number) => next(schema().at(index)));
  sqlite.function(TAKE, { safeIntegers: true }, (index: bigint, given: ExactValue) => {
    const table = schema().at(Number(index));
    const id = given ?? next(table);
    table.noteRowid(id);
    return id;
  });
}

/** Starts the table's counter. Call it before the first write to the table, while no transaction has freed a rowid. */
export function startCounting(sqlite: Database, schema: ShardSchema, table: StoredTable): void {
  if (table.placement !== 'partitioned' || table.rowid === 'none' || table.highestRowid !== undefined) return;
  const highest = (sql: string, ...params: string[]): ExactValue =>
    sqlite
      .prepare(sql)
      .pluck()
      .safeIntegers(true)
      .get(...params) as ExactValue;
  table.highestRowid = schema.floors.get(table.name) ?? 0n;
  table.noteRowid(highest(`SELECT max(${table.keyOf(table.list())}) FROM ${table.reference}`));
  if (table.text.words.includes('AUTOINCREMENT')) {
    table.noteRowid(highest(`SELECT seq FROM ${SEQUENCES} WHERE name = ?`, table.name));
  }
}

/** The expression that gives the rowid for an INSERT of one row. */
export function nextRowidSql(table: StoredTable): string {
  return `${PEEK}(${table.index})`;
}

/** Edits each INSERT into a partitioned table, in a statement or the definition of a trigger, to ask for its rowids. */
export function supplyRowids(text: SqlText, schema: ShardSchema): void {
  for (let into = text.words.indexOf('INTO'); into >= 0; into = text.words.indexOf('INTO', into + 1)) {
    const name = text.word(into + 2) === '.' ? into + 3 : into + 1;
    const table = schema.table(text.name(name));
    if (table?.placement !== 'partitioned' || table.rowid === 'none') continue;
    editInsert(text, table, text.word(name + 1) === 'AS' ? name + 3 : name + 1);
  }
}

function editInsert(text: SqlText, table: StoredTable, afterName: number): void {
  const rowid = table.key[0] ?? 0;
  const rowidName = quoteName(table.columns[rowid] ?? '');
  const peek = nextRowidSql(table);
  const listed = text.word(afterName) === '(';
  const source = listed ? text.next(afterName) : afterName;
  if (text.word(source) === 'DEFAULT') {
    text.replace(source, `(${rowidName})`);
    text.append(source + 1, ` (${peek})`);
    return;
  }

  const targets = listed
    ? text.items(afterName).map(([start]) => table.positionOf(text.name(start)))
    : [...table.columns.keys()].slice(table.rowid === 'hidden' ? 1 : 0);
  // Of several names for the rowid, SQLite takes the last.
  const given = targets.lastIndexOf(rowid);
  // Such a table is given the ids of another table's rows, so none is NULL.
  if (given >= 0 && table.isProvisional) return;
  if (given < 0 && listed) text.wrap([source - 1, source], `, ${rowidName}`, '');
  if (given < 0 && !listed) text.append(afterName - 1, ` (${table.list().slice(1)}, ${rowidName})`);

  const end = text.find(
    source,
    (word, at) => word === 'RETURNING' || (word === 'ON' && text.word(at + 1) === 'CONFLICT'),
  );
  if (text.word(source) === 'VALUES' && text.next(source + 1) === end) {
    const value = text.items(source + 1)[given];
    if (value === undefined) text.wrap([end - 1, end], `, ${peek}`, '');
    else text.wrap(value, 'coalesce(', `, ${peek})`);
    return;
  }
  const names = targets.map((_, position) => `c${position}`);
  const values = names.map((name, position) => (position === given ? `${TAKE}(${table.index}, ${name})` : name));
  if (given < 0) values.push(`${TAKE}(${table.index}, NULL)`);
  const compound = text.find(source, (word, at) => at >= end || ['UNION', 'INTERSECT', 'EXCEPT'].includes(word)) < end;
  if (compound) {
    // As a subquery, a compound would apply the affinities of its first part to all its rows, unless some part has
    // another type. So it gets an empty first part of strings.
    const first = text.find(source, (word) => word === 'SELECT' || word === 'VALUES');
    text.wrap([first, first + 1], `SELECT ${targets.map(() => "''")} WHERE 0 UNION ALL `, '');
  }
  const rows = `${RESERVED}rows`;
  text.append(source - 1, ` WITH ${rows} (${names}) AS (`);
  text.closeAfter(end - 1, `) SELECT ${values} FROM ${rows} WHERE 1`);
}
