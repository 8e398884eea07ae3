// Runs random statements on a database that is being resharded, and on plain SQLite. Every answer must be the same.

import assert from 'node:assert/strict';
import Sqlite from 'better-sqlite3';
import { open } from 'sprintdb';
import { PAGE } from '#src/resource-manager/storage/reshard/scan.js';
import { SWITCH } from '#src/transaction-manager/reshard/transfer.js';
import { SimulatedRandom } from '../support/simulated-random.js';

const KEYS = 24;

/** Between them the tables have every relation of partition key, primary key and unique key that a move tells apart. */
const SCHEMA = [
  'CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER CHECK (balance >= 0), twice AS (2 * balance))',
  'CREATE TABLE member (id INTEGER PRIMARY KEY, email TEXT COLLATE NOCASE UNIQUE)',
  'CREATE TABLE entry (account REFERENCES account ON DELETE CASCADE, n, note, PRIMARY KEY (account, n)) WITHOUT ROWID',
  'CREATE TABLE tag (name TEXT COLLATE NOCASE PRIMARY KEY, uses) WITHOUT ROWID',
  'CREATE TABLE ticket (id INTEGER PRIMARY KEY, owner INTEGER, body TEXT)',
  'CREATE TABLE event (owner INTEGER, what)',
  'CREATE TABLE rate (code INTEGER PRIMARY KEY, value)',
  'CREATE TABLE setting (name PRIMARY KEY, value)',
  "CREATE VIRTUAL TABLE words USING fts5 (body, content = 'ticket', content_rowid = 'id')",
  'CREATE INDEX by_note ON entry (note)',
  'CREATE TRIGGER audit AFTER UPDATE ON account BEGIN INSERT INTO event VALUES (NEW.id, NEW.balance); END',
  'CREATE TRIGGER added AFTER INSERT ON ticket BEGIN INSERT INTO words (rowid, body) VALUES (NEW.id, NEW.body); END',
  `CREATE TRIGGER removed AFTER DELETE ON ticket BEGIN
     INSERT INTO words (words, rowid, body) VALUES ('delete', OLD.id, OLD.body); END`,
  'CREATE VIEW rich AS SELECT id FROM account WHERE balance > 10',
  'PRAGMA user_version = 7',
];
const PARTITION_KEYS = { account: 'id', member: 'id', entry: 'account', tag: 'name', ticket: 'owner', event: 'owner' };
const TABLES = [...Object.keys(PARTITION_KEYS), 'rate', 'setting', 'rich'];
const everyRowOf = (table) => `SELECT * FROM ${table} ORDER BY 1${table === 'rich' ? '' : ', 2'}`;

const WRITES = [
  (a, b) => `INSERT INTO account VALUES (${a}, ${b})`,
  (a, b) => `UPDATE account SET balance = balance + ${b - 8} WHERE id = ${a}`,
  (a, b) => `INSERT INTO member VALUES (${a}, '${b % 2 ? 'm' : 'M'}${b}')`,
  (a, b) => `UPDATE member SET email = 'm${b}' WHERE id = ${a}`,
  (a, b) => `INSERT OR REPLACE INTO entry VALUES (${a}, ${b % 3}, ${b})`,
  (a, b) => `INSERT INTO tag VALUES ('${b % 2 ? 't' : 'T'}${a}', 1) ON CONFLICT DO UPDATE SET uses = uses + 1`,
  (a, b) => `INSERT INTO ticket VALUES (${a}, ${b}, 'word${a % 3} other')`,
  (a, b) => `REPLACE INTO rate VALUES (${a % 6}, ${b})`,
  (a, b) => `REPLACE INTO setting VALUES (${a % 2}, ${b})`,
];
const OTHERS = [
  (a) => `DELETE FROM account WHERE id = ${a}`,
  (a) => `DELETE FROM member WHERE email = 'm${a}'`,
  (a) => `DELETE FROM tag WHERE name = 't${a}'`,
  (a) => `DELETE FROM ticket WHERE id = ${a}`,
  (a) => `DELETE FROM rate WHERE code = ${a % 6}`,
  (a) => `DELETE FROM event WHERE owner = ${a} AND what % 2`,
  (a, b) => `UPDATE member SET id = ${b} WHERE id = ${a}`,
  (a, b) => `UPDATE ticket SET owner = ${b} WHERE id = ${a}`,
  (a, b) => `UPDATE entry SET n = ${b % 3} WHERE account = ${a} AND n = 0`,
  (a) => `UPDATE entry SET note = note + 1 WHERE note = ${a}`,
  (a) => `SELECT * FROM account LEFT JOIN entry ON account = id LEFT JOIN rate ON code = n WHERE id = ${a} ORDER BY n`,
  (a) => `SELECT id FROM member WHERE email = 'M${a}'`,
  (a) => `SELECT * FROM tag WHERE name = 'T${a}'`,
  (a) => `SELECT what FROM event WHERE owner = ${a} ORDER BY 1`,
  (a) => `SELECT rowid, body FROM words WHERE words MATCH 'word${a % 3}' ORDER BY 1`,
  (a, b) => `SELECT count(*), sum(twice) FROM account WHERE id IN (${a}, ${b})`,
  (a) => everyRowOf(TABLES[a % TABLES.length]),
  () => 'SELECT name FROM sqlite_schema ORDER BY 1',
];

async function answerOf(run) {
  try {
    return await run();
  } catch (error) {
    if (!error.code?.startsWith('SQLITE_CONSTRAINT')) throw error;
    return 'constraint';
  }
}

class Pair {
  sqlite = new Sqlite(':memory:');

  constructor(db, random) {
    Object.assign(this, { db, random });
  }

  async compare(sql, target = this.db) {
    const statement = this.sqlite.prepare(sql);
    const expected = await answerOf(() => (statement.reader ? statement.raw().all() : statement.run().changes));
    const found = await answerOf(async () => {
      const { rows, changes } = await target.query(sql, [], { rowMode: 'array' });
      return statement.reader ? rows : changes;
    });
    assert.deepEqual(found, expected, sql);
  }

  draw(kinds) {
    return this.random.pick(kinds)(this.random.integer(1, KEYS), this.random.integer(1, KEYS));
  }

  /** A stage of the reshard may make the callback run again. */
  async transaction(commits) {
    const statements = [this.draw(WRITES), this.draw(OTHERS), this.draw(WRITES)];
    const undone = new Error('undone');
    const body = async (tx) => {
      if (this.sqlite.inTransaction) this.sqlite.exec('ROLLBACK');
      this.sqlite.exec('BEGIN');
      for (const sql of statements) {
        await this.compare(sql, tx);
        await new Promise(setImmediate);
      }
      if (!commits) throw undone;
    };
    await this.db.transaction(body).catch((error) => assert.equal(error, undone));
    this.sqlite.exec(commits ? 'COMMIT' : 'ROLLBACK');
  }

  async reshard(count, schemaChange) {
    let hasEnded = false;
    const ended = this.db.reshard(count).finally(() => {
      hasEnded = true;
    });
    for (let step = 0; !hasEnded; step++) {
      if (step === schemaChange.step) await this.compare(schemaChange.sql);
      else if (this.random.chance(0.1)) await this.transaction(this.random.chance(0.5));
      else await this.compare(this.draw(this.random.pick([WRITES, OTHERS])));
      await new Promise(setImmediate);
    }
    await ended;
    assert.equal((await this.db.status()).shards.length, count);
  }

  async compareEverything() {
    for (const table of TABLES) await this.compare(everyRowOf(table));
    for (const sql of ['PRAGMA integrity_check', 'PRAGMA user_version']) await this.compare(sql);
    for (let key = 1; key <= KEYS; key++) for (const read of OTHERS.slice(10, 14)) await this.compare(read(key));
  }
}

/** Goes through the numbers of shards, and then opens the folder again. */
export async function reshardAgainstSqlite(folder, seed, [first, ...counts], standbys = 0) {
  const random = new SimulatedRandom(seed, 'reshard');
  const sizes = [PAGE.rows, SWITCH.rows];
  [PAGE.rows, SWITCH.rows] = [random.pick([4, 16]), random.pick([10, 40])];
  const pair = new Pair(await open(folder, { shards: first, standbys }), random);
  try {
    pair.sqlite.exec(SCHEMA.join(';'));
    const placements = Object.entries(PARTITION_KEYS).map(([table, key]) => `PARTITION TABLE ${table} ON (${key})`);
    await pair.db.exec([...SCHEMA, ...placements, 'REPLICATE TABLE rate'].join(';'));
    for (let row = 0; row < 8 * KEYS; row++) await pair.compare(pair.draw(WRITES));
    for (const [at, count] of counts.entries()) {
      await pair.reshard(count, { step: random.integer(10, 80), sql: `CREATE INDEX index${at} ON tag (uses)` });
      await pair.compareEverything();
    }
    await pair.db.close();
    pair.db = await open(folder, { shards: first });
    await pair.compareEverything();
  } finally {
    [PAGE.rows, SWITCH.rows] = sizes;
    pair.sqlite.close();
    await pair.db.close();
  }
}
