// SprintDB and one plain SQLite, given the same statements.

import assert from 'node:assert/strict';
import { isDeepStrictEqual } from 'node:util';
import Sqlite from 'better-sqlite3';
import { open } from 'sprintdb';
import { splitScript } from '#src/sql/script.js';
import { fromExact, toExact } from '#src/sql/values.js';

const PLACEMENT = /^(PARTITION|REPLICATE|UNPARTITION) /;

export async function openWith(t, script, options = {}) {
  const db = await open(':memory:', { shards: 3, ...options });
  t.after(() => db.close());
  await db.exec(script);
  return db;
}

export async function rowsOf(db, sql, params) {
  return (await db.query(sql, params, { rowMode: 'array' })).rows;
}

/** Each step of EXPLAIN with its shards, as in "gather 0, 1". */
export async function stepsOf(db, sql, params) {
  return (await rowsOf(db, `EXPLAIN ${sql}`, params)).map(([step, shards]) => `${step} ${shards}`);
}

export class Twins {
  plain = new Sqlite(':memory:');

  static async open(t, script, options) {
    const twins = new Twins();
    twins.db = await openWith(t, '', options);
    t.after(() => twins.plain.close());
    await twins.exec(script);
    return twins;
  }

  async exec(script) {
    await this.db.exec(script);
    for (const sql of splitScript(script)) if (!PLACEMENT.test(sql)) this.plain.exec(sql);
  }

  /** Both give the same answer, or the same error, to each statement of a script or to each `[text, params]`. */
  async agree(...scripts) {
    const statements = scripts.flatMap((each) =>
      Array.isArray(each) ? [each] : splitScript(each).map((sql) => [sql]),
    );
    const differences = [];
    for (const [sql, params = []] of statements) {
      const answers = [await this.#ours(sql, params), this.#theirs(sql, params)];
      const ordered = /ORDER BY[^)]*$/.test(sql);
      const [ours, theirs] = answers.map((answer) => (ordered || !answer.rows ? answer : sorted(answer)));
      if (!isDeepStrictEqual(ours, theirs))
        differences.push(`${sql}\n${JSON.stringify({ ours, theirs }, withBigints)}`);
    }
    if (differences.length > 0) assert.fail(differences.join('\n'));
  }

  async #ours(sql, params) {
    try {
      const { columns, rows, changes } = await this.db.query(sql, params, { rowMode: 'array' });
      return { columns, rows, changes };
    } catch (error) {
      return { error: `${error.code}: ${error.message}` };
    }
  }

  #theirs(sql, params) {
    try {
      const statement = this.plain.prepare(sql).safeIntegers();
      const values = params.map(toExact);
      if (!statement.reader) {
        const { changes } = statement.run(values);
        return { columns: [], rows: [], changes: /^(CREATE|DROP|ALTER)/.test(sql) ? 0 : changes };
      }
      const rows = statement
        .raw()
        .all(values)
        .map((row) => row.map(fromExact));
      return {
        columns: statement.columns().map(({ name }) => name),
        rows,
        changes: statement.readonly ? 0 : rows.length,
      };
    } catch (error) {
      return { error: `${error.code}: ${error.message}` };
    }
  }
}

function sorted(answer) {
  const text = (row) => JSON.stringify(row, withBigints);
  return { ...answer, rows: answer.rows.toSorted((first, second) => (text(first) < text(second) ? -1 : 1)) };
}

function withBigints(_, value) {
  return typeof value === 'bigint' ? `${value}n` : value;
}

/** Customers by their id, their orders and lines beside them, and products everywhere. */
export const SHOP = `
  CREATE TABLE product (id INTEGER PRIMARY KEY, name TEXT COLLATE NOCASE UNIQUE, price REAL);
  CREATE TABLE customer (id INTEGER PRIMARY KEY, name TEXT COLLATE NOCASE, city TEXT, referrer INT, profile TEXT);
  CREATE TABLE orders (
    id INTEGER PRIMARY KEY, customer INTEGER REFERENCES customer ON DELETE CASCADE ON UPDATE CASCADE,
    day TEXT DEFAULT '2024-01-01', total REAL CHECK (total >= 0), UNIQUE (customer, id)
  );
  CREATE TABLE line (
    customer INTEGER, orders INTEGER, product INTEGER REFERENCES product ON UPDATE CASCADE, quantity INTEGER,
    FOREIGN KEY (customer, orders) REFERENCES orders (customer, id) ON DELETE CASCADE ON UPDATE CASCADE
  );
  CREATE TABLE note (customer INTEGER, body TEXT);
  CREATE VIEW spending AS SELECT customer, sum(total) AS spent, count(*) FROM orders GROUP BY customer;
  PARTITION TABLE customer ON (id);
  PARTITION TABLE orders ON (customer);
  PARTITION TABLE line ON (customer);
  REPLICATE TABLE product;
  INSERT INTO product VALUES (1, 'Tea', 2.5), (2, 'jam', 4), (3, 'Salt', NULL), (4, 'Oil', 9.1);
  INSERT INTO customer VALUES
    (1, 'Ada', 'Oslo', NULL, '{"tags":["a","b"]}'), (2, 'bob', 'Lima', 1, '{"tags":["b"]}'), (3, 'Cy', NULL, 1, NULL),
    (4, 'ADAM', 'Oslo', 2, '{}'), (5, 'Eve', 'Pune', 4, '{"tags":[]}'), (6, 'Fay', 'Lima', NULL, NULL);
  INSERT INTO orders VALUES
    (1, 1, '2024-01-05', 10.1), (2, 1, '2024-02-01', 20.2), (3, 2, '2024-01-09', 0.3), (4, 3, '2024-03-02', NULL),
    (5, 4, '2024-02-11', 20.2), (6, 4, '2024-02-12', 7), (7, 4, '2024-03-01', 1.5), (8, NULL, '2024-03-03', 3);
  INSERT INTO line VALUES (1, 1, 1, 2), (1, 1, 2, 1), (1, 2, 2, 5), (2, 3, 3, 1), (4, 5, 1, 8), (4, 6, 3, NULL);
  INSERT INTO note VALUES (1, 'late payer'), (5, 'likes tea'), (9, 'gone');
`;

export const SHOP_CONTENTS = ['product', 'customer', 'orders', 'line', 'note']
  .map((name) => `SELECT * FROM ${name}`)
  .join(';');
