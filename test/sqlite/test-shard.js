// A ShardDatabase with its log, and the ways to copy and compare it.

import assert from 'node:assert/strict';
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ShardDatabase } from '#src/resource-manager/storage/shard-database.js';
import { quoteName } from '#src/sql/names.js';
import { temporaryFolder } from '../support/temporary-folder.js';

const folder = temporaryFolder();
let files = 0;

export function emptyFile() {
  const path = join(folder, `${files++}.sqlite`);
  writeFileSync(path, '');
  return path;
}

/** Each look at it takes a millisecond, so deadlines pass with the work done and not with the machine's load. */
export function steppingClock() {
  let nowMs = 0;
  return { nowMs: () => nowMs++ };
}

export const statement = (sql, params = [], more = {}) => ({ type: 'statement', sql, params, ...more });
export const partition = (table, column) => ({ type: 'place', table, placement: { type: 'partitioned', column } });
export const replicate = (table) => ({ type: 'place', table, placement: { type: 'replicated' } });

/** Runs SQL text or operations in a local transaction, and returns the last result. */
export function run(local, ...operations) {
  const results = operations.map((each) => {
    const operation = typeof each === 'string' ? statement(each) : each;
    local.footprint(operation);
    return local.run(operation, Number.POSITIVE_INFINITY);
  });
  return results.at(-1);
}

export function finish(steps) {
  for (let step = steps.next(); ; step = steps.next()) if (step.done) return step.value;
}

/** The schema and every row, with rowids and exact types. `query` returns rows as arrays. */
export function contentsOf(query, tables = '*') {
  const schema = query(`SELECT type, name, tbl_name, sql FROM sqlite_schema WHERE tbl_name GLOB '${tables}'`);
  const contents = { schema };
  const list = `SELECT name, wr FROM pragma_table_list WHERE type IN ('table', 'shadow') AND name GLOB '${tables}'`;
  for (const [name, withoutRowid] of query(`${list} AND name NOT GLOB 'sqlite_*'`)) {
    contents[name] = query(`SELECT ${withoutRowid ? '' : '_rowid_,'} * FROM ${quoteName(name)} NOT INDEXED`);
  }
  if (query("SELECT 1 FROM sqlite_schema WHERE name = 'sqlite_sequence'").length > 0) {
    const rows = query(`SELECT name, seq FROM sqlite_sequence WHERE name GLOB '${tables}' ORDER BY name`);
    if (rows.length > 0) contents.sequences = rows;
  }
  return contents;
}

export class TestShard {
  log = [];
  clock = steppingClock();

  constructor({ shard = 0, shards = 1, limits } = {}) {
    this.identity = { shard, shards };
    this.database = ShardDatabase.create(this.identity, this.clock, limits);
  }

  begin(kind = 'interactive', foreignKeys = true) {
    return this.database.begin(kind, foreignKeys);
  }

  seal(local) {
    const changes = local.seal();
    if (changes !== undefined) this.log.push(Uint8Array.from(changes));
    return changes;
  }

  commit(local) {
    const changes = this.seal(local);
    local.commit();
    return changes;
  }

  /** One transaction, which is aborted if anything in it fails. */
  run(...operations) {
    const local = this.begin('one-shot');
    try {
      const result = run(local, ...operations);
      this.commit(local);
      return result;
    } catch (error) {
      local.abort();
      throw error;
    }
  }

  rows(sql, params) {
    return this.run(statement(sql, params)).rows;
  }

  contents(tables) {
    return contentsOf((sql) => this.run(statement(sql, [], { exact: true })).rows, tables);
  }

  /** A shard that has replayed the whole log. */
  replayed() {
    return this.#successor(ShardDatabase.create(this.identity, this.clock), 0);
  }

  /** A shard that has loaded a checkpoint of the log's first transactions, and replayed the rest. */
  restored(checkpointed = this.log.length) {
    const path = emptyFile();
    const half = checkpointed >> 1;
    for (const part of [this.log.slice(0, half), this.log.slice(half, checkpointed)]) {
      const file = ShardDatabase.openFile(path, this.identity);
      file.replay(part);
      file.save();
      file.close();
    }
    const database = finish(ShardDatabase.load(path, this.identity, this.clock));
    rmSync(path);
    return this.#successor(database, checkpointed);
  }

  /** Replay and a checkpoint each give the same shard. */
  assertDurable(checkpointed) {
    const contents = this.contents();
    for (const copy of [this.replayed(), this.restored(checkpointed)]) {
      assert.deepEqual(copy.contents(), contents);
      assert.deepEqual(copy.database.catalog, this.database.catalog);
      copy.database.close();
    }
  }

  #successor(database, replayedFrom) {
    const successor = new TestShard(this.identity);
    successor.database.close();
    Object.assign(successor, { database, clock: this.clock, log: [...this.log] });
    database.replay(this.log.slice(replayedFrom));
    return successor;
  }
}
