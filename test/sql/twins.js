// SprintDB and one plain SQLite, given the same statements.

import assert from 'node:assert/strict';
import { isDeepStrictEqual } from 'node:util';
import Sqlite from 'better-sqlite3';
import { open } from 'sprintdb';
import { splitScript } from '#src/sql/syntax/script.js';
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
