// Converts the SQLite file of an export to text: the whole database to a SQL script, or one table to a CSV.

import { createWriteStream } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import Sqlite from 'better-sqlite3';
import { storedColumns } from '../../../backup/tables.js';
import {
  isSqlitesOwn,
  isVirtual,
  readSchemaRows,
  type SchemaRow,
  SEQUENCES,
} from '../../../resource-manager/storage/schema/schema.js';
import { fold, quoteName, quoteString } from '../../../sql/names.js';
import type { Value } from '../../../sql/values.js';
import { bytesOf } from '../../../sqlite/limits.js';
import { isFull } from '../contents.js';
import { formatted } from '../formats.js';
import { HEADER_PRAGMAS } from '../sqlite-file.js';

export function writeScript(source: string, path: string): Promise<void> {
  return writeText(source, path, scriptOf);
}

/** Returns the number of rows. Unless `raw` is set, the file is safe to open in a spreadsheet. */
export async function writeCsv(source: string, path: string, table: string, raw: boolean): Promise<number> {
  let count = 0;
  await writeText(source, path, function* (sqlite) {
    const select = sqlite.prepare<[], Value[]>(`SELECT * FROM ${quoteName(table)}`);
    const columns = select.columns().map(({ name }) => name);
    const format = raw ? 'raw-csv' : 'csv';
    const heading = formatted({ columns, rows: [] }, format);
    yield heading;
    let rows: Value[][] = [];
    let bytes = 0;
    for (const row of select.raw().safeIntegers().iterate()) {
      count++;
      bytes += bytesOf(row);
      if (!isFull(rows.push(row), bytes)) continue;
      yield formatted({ columns, rows }, format).slice(heading.length);
      rows = [];
      bytes = 0;
    }
    yield formatted({ columns, rows }, format).slice(heading.length);
  });
  return count;
}

async function writeText(
  source: string,
  path: string,
  piecesOf: (sqlite: Sqlite.Database) => Generator<string, void>,
): Promise<void> {
  const sqlite = new Sqlite(source, { readonly: true });
  const pieces = piecesOf(sqlite);
  try {
    await pipeline(pieces, createWriteStream(path, { mode: 0o600 }));
  } finally {
    pieces.return();
    sqlite.close();
  }
}

/** The script starts with the same statements as a dump of the sqlite3 shell. */
function* scriptOf(sqlite: Sqlite.Database): Generator<string, void> {
  yield 'PRAGMA foreign_keys=OFF;\nBEGIN TRANSACTION;\n';
  yield* creationOf(sqlite);
  yield 'COMMIT;\n';
}

/** The statements that create and fill the database, or `only` one of its tables or views. */
export function* creationOf(sqlite: Sqlite.Database, only?: string): Generator<string, void> {
  // A shadow table's name is that of its virtual table, an underscore and one word.
  const ownerOf = ({ table, shadow }: SchemaRow): string => fold(shadow ? table.replace(/_[^_]*$/, '') : table);
  const all = readSchemaRows(sqlite);
  const schema = all.filter((row) => only === undefined || ownerOf(row) === fold(only));
  const ended = (sql: string): string => (/--.*$/.test(sql) ? `${sql}\n;\n` : `${sql};\n`);
  for (const pragma of only === undefined ? HEADER_PRAGMAS : []) {
    const value = sqlite.pragma(pragma, { simple: true });
    if (value !== 0) yield `PRAGMA ${pragma} = ${value};\n`;
  }
  for (const row of schema) {
    if (row.type !== 'table' || row.sql === null || isSqlitesOwn(row.name)) continue;
    // Creating a virtual table also creates its shadow tables and puts rows in some, which the script has to delete.
    yield row.shadow ? `DELETE FROM ${quoteName(row.name)};\n` : ended(row.sql);
    if (!isVirtual(row)) yield* insertsOf(sqlite, row.name, storedColumns(sqlite, row.name));
  }
  const where = only === undefined ? '' : ` WHERE name = ${quoteString(only)}`;
  if (all.some(({ name }) => name === SEQUENCES) && sqlite.prepare(`SELECT 1 FROM ${SEQUENCES}${where}`).get()) {
    yield `DELETE FROM ${SEQUENCES}${where};\n`;
    yield* insertsOf(sqlite, SEQUENCES, ['name', 'seq'], where);
  }
  // Indexes, views and triggers come after the rows, so that no trigger fires for a row.
  for (const { type, sql } of schema) if (type !== 'table' && sql !== null) yield ended(sql);
}

function* insertsOf(
  sqlite: Sqlite.Database,
  table: string,
  columns: readonly string[],
  where = '',
): Generator<string, void> {
  const names = columns.map(quoteName);
  // quote() stops at a NUL, and the sqlite3 shell drops a carriage return that ends a line.
  const literals = names.map(
    (name) => `iif(typeof(${name}) = 'text' AND (instr(${name}, char(0)) OR instr(${name}, char(13))),
      'CAST(' || quote(CAST(${name} AS BLOB)) || ' AS TEXT)', quote(${name}))`,
  );
  const head = `INSERT INTO ${quoteName(table)} (${names.join(', ')}) VALUES (`;
  const select = sqlite.prepare<[], string[]>(`SELECT ${literals} FROM ${quoteName(table)}${where}`).raw();
  for (const values of select.iterate()) yield `${head}${values.join(', ')});\n`;
}
