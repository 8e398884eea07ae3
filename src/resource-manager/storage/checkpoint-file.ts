// Reads and writes checkpoint files. A checkpoint is a plain SQLite file with one more table, the label. That holds
// what SQLite has no place for: the catalog, the floors of generated ids, and the attachment (the request table).

import type { Database } from 'better-sqlite3';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import { quoteName } from '../../sql/names.js';
import { RESERVED } from '../../sql/syntax/sql-text.js';
import type { ExactValue } from '../../sql/values.js';
import type { ShardIdentity, StorageEngine } from './engine.js';
import { createObject } from './schema/create-object.js';
import { keyOrder, rangesAfter } from './schema/key-ranges.js';
import { hasStatistics, readSchemaRows, SEQUENCES, STATISTICS } from './schema/schema.js';
import type { StoredTable } from './schema/table.js';

/** Format 2 can have global indexes. */
const FILE_FORMAT = 2;
export const LABEL = `${RESERVED}checkpoint`;
const STEP_BYTES = 2 * 2 ** 20;
const FIRST_STEP_ROWS = 16;
const MAX_STEP_ROWS = 16_384;

export interface Label {
  readonly catalog: Catalog;
  readonly floors: ReadonlyMap<string, bigint>;
  readonly attachment: Uint8Array | undefined;
}

export function writeLabel(sqlite: Database, shard: number, { catalog, floors, attachment }: Label): void {
  const floorList = [...floors].map(([table, floor]) => [table, String(floor)]);
  sqlite.exec(`CREATE TABLE IF NOT EXISTS ${LABEL} (format, shard, catalog, floors, attachment); DELETE FROM ${LABEL}`);
  sqlite
    .prepare(`INSERT INTO ${LABEL} VALUES (${FILE_FORMAT}, ${shard}, ?, ?, ?)`)
    .run(JSON.stringify(catalog), JSON.stringify(floorList), attachment ?? null);
}

/** Returns undefined for an empty file. Throws if the file is no checkpoint of this shard, in a known format. */
export function readLabel(sqlite: Database, database: string, identity: ShardIdentity): Label | undefined {
  const names = sqlite.prepare(`SELECT name FROM ${database}.sqlite_schema`).pluck().all();
  if (names.length === 0) return undefined;
  if (!names.includes(LABEL)) throw new SprintError('CONFIG', 'The file is a SQLite database, but no checkpoint.');
  type Stored = { format: number; shard: number; catalog: string; floors: string; attachment: Buffer | null };
  const stored = sqlite.prepare<[], Stored>(`SELECT * FROM ${database}.${LABEL}`).get();
  if (stored === undefined || stored.format > FILE_FORMAT) {
    throw new SprintError('CONFIG', `The checkpoint has format ${stored?.format}. Use the release that wrote it.`);
  }
  const catalog: Catalog = JSON.parse(stored.catalog);
  if (stored.shard !== identity.shard || (catalog.resharded === undefined && catalog.shards !== identity.shards)) {
    const wanted = `shard ${identity.shard} of ${identity.shards}`;
    throw new SprintError('CONFIG', `The checkpoint is of shard ${stored.shard} of ${catalog.shards}, not ${wanted}.`);
  }
  const floors: [string, string][] = JSON.parse(stored.floors);
  return {
    catalog,
    floors: new Map(floors.map(([table, floor]) => [table, BigInt(floor)])),
    attachment: stored.attachment ?? undefined,
  };
}

/** Copies a checkpoint into a new engine, and yields every few milliseconds. Returns the checkpoint's attachment. */
export function* copyIn(
  engine: StorageEngine,
  path: string,
  identity: ShardIdentity,
): Generator<void, Uint8Array | undefined> {
  const { sqlite, connection } = engine;
  sqlite.prepare('ATTACH ? AS file').run(path);
  // Each page is read once, so a larger cache would only cost memory.
  sqlite.exec('PRAGMA file.cache_size = 64');
  const label = readLabel(sqlite, 'file', identity);
  if (label !== undefined) {
    const rows = readSchemaRows(sqlite, 'file');
    connection.restoring(() => {
      for (const row of rows) createObject(sqlite, row);
      if (hasStatistics(sqlite)) sqlite.exec(`INSERT INTO main.${STATISTICS} SELECT * FROM file.${STATISTICS}`);
      for (const name of ['user_version', 'application_id']) {
        sqlite.exec(`PRAGMA main.${name} = ${connection.setting(`file.${name}`)}`);
      }
    });
    engine.rewriter.reload();
    engine.adopt(label.catalog, label.floors);
    engine.committedCatalog = label.catalog;
    engine.ready('inert');
    for (const table of engine.schema.tables) yield* copyRows(engine, table);
    if (rows.some(({ name }) => name === SEQUENCES)) {
      const copy = `INSERT INTO main.${SEQUENCES} (rowid, name, seq) SELECT rowid, name, seq FROM file.${SEQUENCES}`;
      connection.restoring(() => sqlite.exec(`DELETE FROM main.${SEQUENCES}; ${copy}`));
    }
  }
  sqlite.exec('DETACH file');
  return label?.attachment;
}

/**
 * Copies in key order, so that each step can go on from the last row. The bytes of one step set the rows of the next.
 */
function* copyRows({ sqlite, connection }: StorageEngine, table: StoredTable): Generator<void, void> {
  const columns = table.list();
  // OR FAIL spares SQLite a statement journal. A failure rolls back the whole step anyway.
  const copy = `INSERT OR FAIL INTO ${table.reference} (${columns}) SELECT ${columns} FROM file.${quoteName(table.name)}`;
  const findLast = `SELECT ${table.keyOf(columns)} FROM ${table.reference} ORDER BY ${keyOrder(table.keyParts, true)} LIMIT 1`;
  let rows = FIRST_STEP_ROWS;
  for (let more = true; more; ) {
    const sizeBefore = connection.sizeBytes;
    connection.restoring(() => {
      const last = sqlite.prepare<[], ExactValue[]>(findLast).raw().safeIntegers().get();
      let left = rows;
      for (const { where, params } of rangesAfter(table.keyParts, last)) {
        left -= sqlite
          .prepare(`${copy} WHERE ${where} ORDER BY ${keyOrder(table.keyParts)} LIMIT ${left}`)
          .run(...params).changes;
      }
      more = left === 0;
    });
    const fitting = (rows * STEP_BYTES) / Math.max(1, connection.sizeBytes - sizeBefore);
    rows = Math.ceil(Math.min(fitting, rows * 8, MAX_STEP_ROWS));
    yield;
  }
}
