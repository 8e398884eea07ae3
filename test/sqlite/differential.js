// One seed of the comparison with plain SQLite. Several clients interleave their transactions on one shard, each
// on a family of tables of its own, and each has a plain database on which it does the same.
//
//   node test/sqlite/differential.js [first seed] [how many]

import assert from 'node:assert/strict';
import Sqlite from 'better-sqlite3';
import { SimulatedRandom } from '../support/simulated-random.js';
import { RandomSql } from './random-sql.js';
import { contentsOf, statement, TestShard } from './test-shard.js';

const STEPS = 250;
/** SQLite can miscount violations, as when REPLACE removes a row that refers to its own table. */
const MISCOUNTED = Symbol('the plain database is no longer a model');

class Client {
  /** `{ local, kind, savepoints, exclusive, sealed }` */
  open;

  constructor(random, prefix) {
    this.prefix = prefix;
    this.sql = new RandomSql(random, prefix);
    this.plain = new Sqlite(':memory:').defaultSafeIntegers();
    // ALTER TABLE checks every view and trigger, those of other families too.
    this.altersTables = prefix === 'x';
  }

  assertSame(actual, expected) {
    const stricter = actual.code === 'SQLITE_CONSTRAINT_FOREIGNKEY' && expected.code === undefined;
    if (stricter && this.plain.pragma('foreign_key_check').length > 0) throw MISCOUNTED;
    assert.deepEqual(actual, expected);
  }

  /** Left alone, SQLite sometimes keeps half of a statement that fails for no constraint. A shard never does. */
  plainly(statement) {
    this.plain.exec('SAVEPOINT whole');
    try {
      return this.#execute(statement);
    } catch (error) {
      if (!error.code?.startsWith('SQLITE_CONSTRAINT')) this.plain.exec('ROLLBACK TO whole');
      throw error;
    } finally {
      if (this.plain.inTransaction) this.plain.exec('RELEASE whole');
    }
  }

  #execute({ sql, params }) {
    const prepared = this.plain.prepare(sql);
    if (!prepared.reader) return { columns: [], rows: [], changes: prepared.run(params).changes };
    const rows = prepared.raw().all(params);
    return { columns: prepared.columns().map(({ name }) => name), rows, changes: prepared.readonly ? 0 : rows.length };
  }
}

class Comparison {
  trace = [];
  counts = { statements: 0, failures: 0, aborts: 0 };
  #random;
  #shard = new TestShard();
  #clients;

  constructor(seed) {
    this.#random = new SimulatedRandom(seed);
    this.#clients = ['x', 'y', 'z'].map((prefix) => new Client(this.#random, prefix));
  }

  run() {
    const random = this.#random;
    for (const client of this.#clients) {
      this.#begin(client, 'one-shot', true);
      for (const sql of client.sql.schema()) this.#execute(client, { sql, params: [] });
      this.#end(client, true);
    }
    for (let step = 0; step < STEPS; step++) {
      const alone = this.#clients.find(({ open }) => open?.exclusive);
      this.#step(alone ?? random.pick(this.#clients));
      if (random.chance(0.006)) this.#failOver();
    }
    this.#failOver();
    for (const { plain } of this.#clients) plain.close();
    this.#shard.database.close();
  }

  #step(client) {
    const random = this.#random;
    const { open } = client;
    if (open === undefined) {
      this.#begin(
        client,
        random.pick(['one-shot', 'speculative', 'interactive', 'interactive', 'interactive']),
        random.chance(0.9),
      );
      return;
    }
    const action = open.sealed ? 'end' : random.weighted({ statement: 14, savepoint: 2, seal: 1, end: 3 });
    if (action === 'statement') this.#execute(client, client.sql.statement());
    else if (action === 'savepoint') this.#savepoint(client);
    else if (action === 'seal') this.#seal(client);
    else this.#end(client, open.sealed || random.chance(0.65));
  }

  #begin(client, kind, foreignKeys) {
    this.trace.push(`${client.prefix}: begin ${kind}, foreign keys ${foreignKeys}`);
    client.open = {
      local: this.#shard.begin(kind, foreignKeys),
      kind,
      savepoints: 0,
      exclusive: kind !== 'interactive',
    };
    client.plain.exec(`PRAGMA foreign_keys = ${foreignKeys}; BEGIN`);
  }

  #execute(client, { sql, params }) {
    const { open, plain } = client;
    if (sql.startsWith('ALTER') && !client.altersTables) return;
    if (sql.startsWith('DROP TABLE') && !client.altersTables) return;
    this.trace.push(`${client.prefix}: ${sql} -- ${params.map((value) => `${typeof value} ${value}`)}`);
    const operation = statement(sql, params, { exact: true });
    const others = this.#clients.filter((other) => other !== client && other.open);
    let exclusive = false;
    outcomeOf(() => {
      exclusive = open.local.footprint(operation).exclusive;
    });
    // A one-shot transaction that meets a lock gives up.
    if (exclusive && others.length > 0 && open.kind !== 'interactive') return this.#end(client, false);
    if (exclusive) for (const other of others) this.#end(other, true);
    open.exclusive ||= exclusive;
    const actual = outcomeOf(() => open.local.run(operation, Number.POSITIVE_INFINITY));
    const expected = outcomeOf(() => client.plainly({ sql, params }));
    if (/^(CREATE|ALTER|DROP)/.test(sql) && !expected.code) Object.assign(expected, { columns: [], changes: 0 });
    client.assertSame(actual, expected);
    assert.equal(open.local.rolledBack, !plain.inTransaction, 'rolled back');
    this.counts.statements++;
    if (actual.code) this.counts.failures++;
    if (open.local.rolledBack) this.#end(client, false);
  }

  #savepoint({ open, plain, prefix }) {
    const type =
      open.savepoints === 0 ? 'savepoint' : this.#random.pick(['savepoint', 'release', 'rollback', 'rollback']);
    this.trace.push(`${prefix}: ${type}`);
    open.local.run({ type }, 0);
    plain.exec({ savepoint: 'SAVEPOINT s', release: 'RELEASE s', rollback: 'ROLLBACK TO s' }[type]);
    open.savepoints += { savepoint: 1, release: -1, rollback: 0 }[type];
  }

  #seal(client) {
    this.trace.push(`${client.prefix}: seal`);
    const actual = outcomeOf(() => void this.#shard.seal(client.open.local));
    const expected = outcomeOf(() => void client.plain.exec('COMMIT'));
    // SQLite's count can also go wrong the other way, and refuse a commit that leaves no orphan.
    if (expected.code && !actual.code && client.plain.pragma('foreign_key_check').length === 0) throw MISCOUNTED;
    client.assertSame(actual, expected);
    if (actual.code) this.#end(client, false);
    else client.open.sealed = true;
  }

  #end(client, commits) {
    if (commits && !client.open.sealed) this.#seal(client);
    if (client.open === undefined) return;
    this.trace.push(`${client.prefix}: ${commits ? 'commit' : 'abort'}`);
    if (commits) client.open.local.commit();
    else this.#takeBack(client.open);
    if (client.plain.inTransaction) client.plain.exec('ROLLBACK');
    client.open = undefined;
    if (!commits) this.counts.aborts++;
  }

  /** A transaction whose locks were released at its vote is undone after SQLite has committed it. */
  #takeBack({ local, kind }) {
    if (kind === 'one-shot' || local.exclusive || local.rolledBack || this.#random.chance(0.4)) return local.abort();
    this.trace.push('(after its commit)');
    local.commit();
    local.undoCommit();
  }

  /** Compares everything, and goes on with a copy. */
  #failOver() {
    for (const client of this.#clients.toSorted((a, b) => !a.open?.exclusive - !b.open?.exclusive)) {
      if (client.open) this.#end(client, true);
    }
    this.trace.push('compare');
    const shard = this.#shard;
    for (const { plain, prefix } of this.#clients) {
      const expected = contentsOf((sql) => plain.prepare(sql).raw().all(), `${prefix}*`);
      assert.deepEqual(withoutIndexPages(shard.contents(`${prefix}*`)), withoutIndexPages(expected));
    }
    const checkpointed = this.#random.integer(0, shard.log.length);
    shard.assertDurable(checkpointed);
    this.#shard = this.#random.chance(0.5) ? shard.replayed() : shard.restored(checkpointed);
    shard.database.close();
  }
}

function outcomeOf(action) {
  try {
    const { columns, rows, changes } = action() ?? {};
    const spell = (row) => row.map((value) => `${typeof value} ${value}`).join();
    return { columns, rows: rows?.toSorted((a, b) => (spell(a) < spell(b) ? -1 : 1)), changes };
  } catch (error) {
    if (!error.code?.startsWith('SQLITE_')) throw error;
    return { code: error.code, message: error.message };
  }
}

/** How FTS5 lays out its index depends on when it flushed. */
function withoutIndexPages(contents) {
  return Object.fromEntries(Object.entries(contents).filter(([name]) => !/f_(data|idx|config)$/.test(name)));
}

export function compareWithSqlite(seed) {
  const comparison = new Comparison(seed);
  try {
    comparison.run();
    return comparison.counts;
  } catch (error) {
    if (error === MISCOUNTED) return comparison.counts;
    const trace = comparison.trace.map((line) => line.replace(/\s+/g, ' ')).join('\n');
    throw new Error(`${trace}\nReplay with: node test/sqlite/differential.js ${seed} 1`, { cause: error });
  }
}

if (process.argv[1] === import.meta.filename) {
  const [first = 1, count = 1000] = process.argv.slice(2).map(Number);
  let statements = 0;
  for (let seed = first; seed < first + count; seed++) statements += compareWithSqlite(seed).statements;
  console.log(`${count} seeds, ${statements} statements: no difference from SQLite.`);
}
