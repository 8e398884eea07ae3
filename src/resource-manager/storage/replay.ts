// Writes changeset records to the tables: those of committed transactions on a follower, or the undo records of an
// aborted transaction. No trigger, foreign key or CHECK constraint runs.

import { invariant } from '../../runtime/invariant.js';
import { isThrownBySqlite } from '../../runtime/realm.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { leadingWords } from '../../sql/syntax/tokens.js';
import type { ExactValue } from '../../sql/values.js';
import { ByteReader } from './changeset/bytes.js';
import { CHANGES_FORMAT, DEPLOY_INDEX, RECORD, RECORD_TYPES, RESHARD_INDEX } from './changeset/changeset.js';
import { InsertBuffer, insertRow } from './changeset/insert-buffer.js';
import type { StorageEngine } from './engine.js';
import { alterLegacy, legacyAlterIn } from './legacy-alter.js';
import type { ShardSchema } from './schema/schema.js';
import type { StoredTable } from './schema/table.js';
import { replayStatistics } from './statistics.js';

export function replay(engine: StorageEngine, transactions: readonly Uint8Array[]): void {
  let readied: ShardSchema | undefined;
  // The inert schema is installed only when a row needs it. Installing it after each schema change would make a long
  // migration take quadratic time.
  const inertTable = (index: number): StoredTable => {
    if (readied !== engine.schema) engine.ready('inert');
    readied = engine.schema;
    return readied.at(index);
  };
  const inserts = new InsertBuffer();
  engine.connection.restoring(() => {
    for (const changes of transactions) {
      const reader = new ByteReader(changes);
      const format = reader.count();
      if (format < 1 || format > CHANGES_FORMAT) {
        throw new SprintError('CONFIG', `The log holds changes in format ${format}. Use the release that wrote them.`);
      }
      invariant(reader.count() === engine.schema.catalog.version, 'changes replay on the schema they were made on');
      while (!reader.done) applyRecord(engine, reader, inertTable, inserts);
    }
    inserts.flushAll();
  });
  engine.connection.schemaTouched = false;
  engine.committedCatalog = engine.schema.catalog;
}

export function undo(engine: StorageEngine, records: { bytes: Uint8Array; starts: readonly number[] }): void {
  if (records.starts.length === 0) return;
  const reader = new ByteReader(records.bytes);
  const attempt = (): void =>
    engine.connection.restoring(() => {
      for (const start of records.starts) {
        reader.offset = start;
        applyRecord(engine, reader, (index) => engine.schema.at(index));
      }
    });
  engine.rewriter.firing = 'none';
  try {
    engine.ready('serving');
    attempt();
  } catch (error) {
    // Undoing an insert compiles the table's DELETE triggers, which may name a table that is gone.
    if (!isThrownBySqlite(error)) throw error;
    engine.ready('inert');
    attempt();
  } finally {
    engine.rewriter.firing = 'all';
  }
}

/** Applies the next record. If `inserts` is given, an inserted row may be buffered there. */
function applyRecord(
  engine: StorageEngine,
  reader: ByteReader,
  tableAt: (index: number) => StoredTable,
  inserts?: InsertBuffer,
): void {
  const head = reader.count();
  const index = Math.floor(head / RECORD_TYPES);
  const type = head % RECORD_TYPES;
  if (type === RECORD.update || type === RECORD.delete || type === RECORD.erase) inserts?.flush(tableAt(index));
  else if (type !== RECORD.insert && type !== RECORD.reserve) inserts?.flushAll();
  switch (type) {
    case RECORD.insert:
      applyInsert(tableAt(index), reader, inserts);
      break;
    case RECORD.delete:
      invariant(applyDelete(tableAt(index), reader), 'a deleted row exists');
      break;
    case RECORD.erase:
      applyDelete(tableAt(index), reader);
      break;
    case RECORD.update:
      applyUpdate(tableAt(index), reader);
      break;
    case RECORD.sequences: {
      const names = Array.from({ length: reader.count() }, () => reader.text());
      engine.sequences.write(
        names,
        Array.from({ length: reader.count() }, () => reader.values(3)),
      );
      break;
    }
    case RECORD.schema:
      if (index === DEPLOY_INDEX) engine.deploy(reader.text());
      else if (index === RESHARD_INDEX) engine.resharding.replay(reader.text());
      else applySchema(engine, reader.text());
      break;
    case RECORD.place:
      engine.place(reader.text(), JSON.parse(reader.text()));
      break;
    case RECORD.reserve:
      applyReserve(engine, tableAt(index), reader.value(), inserts);
      break;
    default:
      invariant(false, 'changes hold known records');
  }
}

function applyInsert(table: StoredTable, reader: ByteReader, inserts: InsertBuffer | undefined): void {
  const row = reader.values(table.columns.length);
  if (inserts) inserts.add(table, row);
  else insertRow(table, row);
  table.noteRowid(row[table.key[0] ?? 0]);
}

function applyDelete(table: StoredTable, reader: ByteReader): boolean {
  const { changes } = table.statement('delete', () => table.deleteSql()).run(...reader.values(table.key.length));
  return changes === 1;
}

function applyUpdate(table: StoredTable, reader: ByteReader): void {
  const positions: number[] = [];
  const values: ExactValue[] = [];
  for (let next = reader.count(); next > 0; next = reader.count()) {
    positions.push(next - 1);
    values.push(reader.value());
  }
  for (let part = 0; part < table.key.length; part += 1) values.push(reader.value());
  const { changes } = table
    .statement(String.fromCharCode(0, ...positions), () => table.updateSql(positions))
    .run(...values);
  invariant(changes === 1, 'an updated row exists');
}

function applyReserve(engine: StorageEngine, table: StoredTable, id: ExactValue, inserts?: InsertBuffer): void {
  if (id === null) {
    inserts?.flushAll();
    engine.unreserve(table);
  } else {
    engine.schema.reserve(table, BigInt(String(id)));
  }
}

function applySchema(engine: StorageEngine, sql: string): void {
  if (replayStatistics(engine, sql)) return;
  const legacy = legacyAlterIn(sql);
  if (legacy || leadingWords(sql, 1)[0] === 'ALTER') engine.removeOwnEdits();
  if (legacy) alterLegacy(engine, legacy);
  else engine.define(sql, () => engine.sqlite.exec(sql));
}
