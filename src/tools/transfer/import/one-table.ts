// Brings one table of a backup into a database that has others: as it was, or as a plain copy under another name.

import Sqlite from 'better-sqlite3';
import type { Job, Summary } from '../../../backup/job.js';
import type { Database } from '../../../client/database.js';
import type { Transaction } from '../../../client/transaction.js';
import { SprintError } from '../../../runtime/sprint-error.js';
import type { Catalog, SchemaObject } from '../../../sql/catalog/catalog.js';
import { ROWID_NAMES } from '../../../sql/catalog/table-pragmas.js';
import { unfinishedLoadIn } from '../../../sql/catalog/unfinished-load.js';
import { fold, quoteName } from '../../../sql/names.js';
import { counted } from '../../harness/figures.js';
import { catalogIn } from '../catalog.js';
import type { Contents } from '../contents.js';
import { contentsOf } from '../sqlite-file.js';
import { type LoadOptions, load } from './load.js';

export interface TableOptions extends Pick<LoadOptions, 'instalmentBytes'> {
  readonly table: string;
  /** The name of a copy that has the table's rows, and none of its constraints, indexes and triggers. */
  readonly as?: string | undefined;
  /** Drops a table of that name in the same transaction. */
  readonly replace?: boolean | undefined;
}

type Opened = { readonly database: Database; readonly catalog: Catalog };

export async function restoreTable(
  open: () => Promise<Opened>,
  sqlite: Sqlite.Database,
  placements: Catalog['placements'],
  job: Job,
  options: TableOptions,
): Promise<Summary> {
  const all = contentsOf(sqlite, placements);
  const table = tableIn(all, options.table)?.name;
  if (table === undefined)
    throw new SprintError('SQLITE_ERROR', `The backup has no table ${options.table} at that moment.`);
  if (unfinishedLoadIn(all)?.owns(table)) {
    throw new SprintError('MISUSE', `${table} was still being imported at that moment. Choose a later one.`);
  }
  const name = options.as ?? table;
  const copy = options.as === undefined ? undefined : plainCopy(sqlite, table, name);
  try {
    const placed = placements.flatMap(([each, placement]) => (each === table ? [[name, placement] as const] : []));
    const contents = { ...contentsOf(copy ?? sqlite, placed, name), header: [] };
    const { database, catalog } = await open();
    // A load in instalments that failed would have dropped the old table, and then the new one.
    const instalmentBytes = tableIn(catalog, name) ? Number.POSITIVE_INFINITY : options.instalmentBytes;
    const prepare = (tx: Transaction): Promise<void> => makeRoom(tx, contents, name, options.replace === true);
    await load(database, contents, job, { instalmentBytes, ...(tableIn(catalog, name) && { prepare }) });
    if (copy === undefined) await noteOrphans(database, name, job);
    return {
      tables: 1,
      rows: Number(
        sqlite
          .prepare(`SELECT count(*) FROM ${quoteName(table)}`)
          .pluck()
          .get(),
      ),
    };
  } finally {
    copy?.close();
  }
}

function tableIn({ objects }: Pick<Catalog, 'objects'>, name: string): SchemaObject | undefined {
  return objects.find((object) => object.type === 'table' && fold(object.name) === fold(name));
}

/**
 * The copy has the columns that an INSERT into the table takes, so that `SELECT *` can give its rows back. Without a
 * primary key, as in a full-text table, only its rowid identifies a row, so the copy keeps that too.
 */
function plainCopy(sqlite: Sqlite.Database, table: string, name: string): Sqlite.Database {
  const columns = sqlite
    .prepare<[string], { name: string; pk: number }>('SELECT name, pk FROM pragma_table_info(?)')
    .safeIntegers(false)
    .all(table);
  const names = columns.map((column) => column.name);
  const rowids = columns.some(({ pk }) => pk > 0) ? [] : ROWID_NAMES;
  const rowid = rowids.filter((alias) => !names.map(fold).includes(alias)).slice(0, 1);
  const [source, target] = [`backup.${quoteName(table)}`, `main.${quoteName(name)}`];
  const copied = [...rowid, ...names.map(quoteName)];
  const copy = new Sqlite('');
  try {
    copy.prepare('ATTACH ? AS backup').run(sqlite.name);
    // SQLite would give a column that is called "true" or "false" another name, so only the types are taken from here.
    copy.exec(`CREATE TEMP TABLE shape AS SELECT ${names.map(quoteName)} FROM ${source} LIMIT 0`);
    const types = copy.prepare<[], string>("SELECT type FROM pragma_table_info('shape', 'temp')").pluck().all();
    copy.exec(`DROP TABLE temp.shape;
      CREATE TABLE ${target} (${names.map((column, index) => `${quoteName(column)} ${types[index]}`.trim()).join(', ')});
      INSERT INTO ${target} (${copied}) SELECT ${copied} FROM ${source};
      DETACH backup`);
    return copy;
  } catch (error) {
    copy.close();
    throw new SprintError('MISUSE', `${table} cannot be copied as ${name}: ${(error as Error).message}`, {
      cause: error,
    });
  }
}

/** Drops the table that is in the way, if that was asked for or loses nothing. */
async function makeRoom(tx: Transaction, contents: Contents, name: string, replace: boolean): Promise<void> {
  const catalog = await catalogIn(tx);
  const definitionIn = ({ objects }: Pick<Catalog, 'objects'>): string =>
    JSON.stringify(objects.flatMap(({ table, sql }) => (fold(table) === fold(name) ? sql : [])).sort());
  if (tableIn(catalog, name) === undefined) return;
  const isEmpty = async (): Promise<boolean> =>
    (await tx.query(`SELECT 1 FROM ${quoteName(name)} LIMIT 1`)).rows.length === 0;
  if (!replace && !(definitionIn(catalog) === definitionIn(contents) && (await isEmpty()))) {
    throw new SprintError(
      'MISUSE',
      `The database already has a table ${name}. Restore beside it with --as NEW_NAME, or in its place with --replace.`,
    );
  }
  // Otherwise the drop would delete the rows of the table's children, or be refused.
  await tx.query('PRAGMA foreign_keys = OFF');
  await tx.query(`DROP TABLE ${quoteName(name)}`);
}

/** The table is of another moment than its parents and children. */
async function noteOrphans(database: Database, table: string, job: Job): Promise<void> {
  const options = { timeoutMs: job.timeoutMs };
  try {
    const related = await database.query<{ name: string }>(
      `SELECT DISTINCT child.name FROM sqlite_schema AS child, pragma_foreign_key_list(child.name) AS key
       WHERE child.type = 'table' AND (child.name = :table OR key."table" = :table COLLATE NOCASE)`,
      { table },
    );
    for (const { name } of related.rows) {
      const { rows } = await database.query(`PRAGMA foreign_key_check(${quoteName(name)})`, undefined, options);
      if (rows.length > 0)
        job.note(`${name} has ${counted(rows.length, 'row')} whose parent is missing. See PRAGMA foreign_key_check.`);
    }
  } catch (error) {
    job.note(`${table} is restored, but its foreign keys could not be checked: ${(error as Error).message}`);
  }
}
