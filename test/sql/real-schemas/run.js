// Loads a real schema with every table partitioned, and runs generated writes on it and on plain SQLite in lockstep.
// SQLite keeps its transactions open as SprintDB does, so its own count of deferred violations decides each commit.

import assert from 'node:assert/strict';
import Sqlite from 'better-sqlite3';
import { SimulatedRandom } from '../../support/simulated-random.js';
import { open } from '../checkout.js';
import { readSchema, tablesOf } from './tables.js';
import { Writes } from './writes.js';

export const KEYS = ['its primary key', 'a random column'];

const GENERATED_ROWS = 12;
/** For a row that SprintDB has refused, and so has given no id. */
const UNUSED_ID = 2 ** 40;
const STEPS_PER_AUDIT = 100;

/**
 * Throws at the first difference. Gives the number of times that each outcome occurred. A step is a statement or a
 * transaction. A schema that comes without rows gets generated ones.
 */
export async function playSchema({ schema, key, seed, steps }) {
  const random = new SimulatedRandom(seed, `${schema} on ${key}`);
  const { definitions, insertions } = readSchema(schema);
  const sqlite = new Sqlite(':memory:').exec(definitions.join(';'));
  const db = await open(':memory:', { shards: random.pick([2, 3, 5]), timeoutMs: 120_000 });
  const tables = tablesOf(sqlite);
  const writes = new Writes(random, sqlite, tables);
  const lockstep = new Lockstep(db, sqlite, tables);
  const placements = random.sample(tables, Infinity).map(({ name, primaryKey, columns }) => {
    return `PARTITION TABLE ${name} ON (${(key === KEYS[0] ? primaryKey[0] : random.pick(columns)).name})`;
  });
  try {
    const rows = (insertions.length > 0 ? insertions : writes.insertions(GENERATED_ROWS)).join(';');
    sqlite.exec(`BEGIN; ${rows}; COMMIT`);
    // Each table is placed in a transaction of its own, in any order, and either before it has rows or after.
    const scripts = seed % 2 === 0 ? [...placements, rows] : [rows, ...placements];
    for (const script of [definitions.join(';'), ...scripts]) await db.exec(script);
    for (let step = 0; step < steps; step++) {
      if (step % STEPS_PER_AUDIT === 0) await lockstep.audit();
      if (random.chance(0.25)) await lockstep.transaction(writes.transaction(), random.chance(0.85));
      else await lockstep.run(writes.statement());
    }
    await lockstep.audit();
    return lockstep.outcomes;
  } catch (error) {
    const lately = lockstep.history.slice(-8).join(';\n');
    throw new Error(
      `${schema} on ${key}, seed ${seed}, with\n${placements.join(';\n')};\n…\n${lately};\n${error.message}`,
      { cause: error },
    );
  } finally {
    sqlite.close();
    await db.close();
  }
}

class Lockstep {
  outcomes = {};
  history = [];
  #db;
  #sqlite;
  #tables;

  constructor(db, sqlite, tables) {
    this.#db = db;
    this.#sqlite = sqlite;
    this.#tables = tables;
  }

  async run({ sql, withId, several }, target = this.#db) {
    this.history.push(sql);
    const { lastInsertRowid = UNUSED_ID, ...ours } = await target
      .query(sql, [], { rowMode: 'array' })
      .then(({ rows, changes, lastInsertRowid }) => ({ rows: linesOf(rows), changes, lastInsertRowid }), failureOf);
    const theirs = this.#answer(withId?.(lastInsertRowid) ?? sql);
    // SQL leaves open which of several failing rows a statement reports.
    const bothFail = several && [ours, theirs].every(({ code }) => code?.startsWith('SQLITE_CONSTRAINT'));
    if (!bothFail) assert.deepEqual(ours, theirs);
    this.#count(theirs.code ?? (theirs.changes > 0 ? 'changed' : 'unchanged'));
  }

  async transaction(statements, commits) {
    const tx = await this.#db.begin();
    this.#sqlite.exec('BEGIN');
    this.history.push('BEGIN');
    for (const statement of statements) await this.run(statement, tx);
    this.history.push(commits ? 'COMMIT' : 'ROLLBACK');
    const ours = await (commits ? tx.commit() : tx.rollback()).then(() => ({}), failureOf);
    const theirs = this.#answer(this.history.at(-1));
    if (this.#sqlite.inTransaction) this.#sqlite.exec('ROLLBACK');
    assert.deepEqual([ours.code, ours.message], [theirs.code, theirs.message]);
    if (commits) this.#count(theirs.code ? 'refused commits' : 'commits');
  }

  async audit() {
    const questions = [...this.#tables.map(({ name }) => `SELECT * FROM ${name}`), 'PRAGMA integrity_check'];
    for (const sql of questions) {
      const { rows } = await this.#db.query(sql, [], { rowMode: 'array' });
      assert.deepEqual(linesOf(rows), this.#answer(sql).rows);
    }
    // An orphan of a table without an id has another rowid in each.
    const orphansIn = (rows) => rows.map(({ table, parent, fkid }) => `${table} ${parent} ${fkid}`).sort();
    const { rows } = await this.#db.query('PRAGMA foreign_key_check');
    assert.deepEqual(orphansIn(rows), orphansIn(this.#sqlite.pragma('foreign_key_check')));
  }

  #answer(sql) {
    try {
      const statement = this.#sqlite.prepare(sql);
      if (!statement.reader) return { rows: [], changes: statement.run().changes };
      const rows = linesOf(statement.raw().all());
      return { rows, changes: statement.readonly ? 0 : rows.length };
    } catch (error) {
      return failureOf(error);
    }
  }

  #count(outcome) {
    this.outcomes[outcome] = (this.outcomes[outcome] ?? 0) + 1;
  }
}

const failureOf = ({ code, message }) => ({ code, message });

function linesOf(rows) {
  return rows
    .map((row) => JSON.stringify(row.map((value) => (value instanceof Uint8Array ? [...value] : value))))
    .sort();
}
