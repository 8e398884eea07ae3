// SprintDB and one plain SQLite, given the same statements.
//
// A statement must succeed, or a mistyped one would fail on both sides and test nothing. Its rows are compared in
// order if it has an ORDER BY of its own. A comment at its start can ask for something else:
//
//   /* fails: TEXT */   Both sides give the same error, and its code or message contains TEXT.
//   /* ordered */       The rows are compared in order, which comes from a view or a subquery.

import assert from 'node:assert/strict';
import { isDeepStrictEqual } from 'node:util';
import Sqlite from 'better-sqlite3';
import { splitScript } from '#src/sql/syntax/script.js';
import { fromExact, toExact } from '#src/sql/values.js';
import { open } from './checkout.js';

const PLACEMENT = /^(PARTITION|REPLICATE|UNPARTITION) /;
const MARK = /^\/\* (?:fails: (?<failure>.+?)|(?<ordered>ordered)) \*\/\s*/;
const QUOTES_AND_COMMENTS = /'[^']*'|"[^"]*"|`[^`]*`|\[[^\]]*\]|--.*|\/\*[\s\S]*?\*\//g;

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

/** Whether the statement has an ORDER BY outside all parentheses. */
export function ordersItsRows(sql) {
  let depth = 0;
  for (const [token] of sql.replace(QUOTES_AND_COMMENTS, ' ').matchAll(/[()]|\bORDER\s+BY\b/gi)) {
    if (token === '(') depth++;
    else if (token === ')') depth--;
    else if (depth === 0) return true;
  }
  return false;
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

  /** Both give the same answer to each statement of a script or to each `[text, params]`. */
  async agree(...scripts) {
    const statements = scripts.flatMap((each) =>
      Array.isArray(each) ? [each] : splitScript(each).map((sql) => [sql]),
    );
    const differences = [];
    for (const [text, params = []] of statements) {
      const mark = MARK.exec(text)?.groups ?? {};
      const sql = text.replace(MARK, '');
      const answers = [await this.#ours(sql, params), this.#theirs(sql, params)];
      const ordered = mark.ordered || ordersItsRows(sql);
      const [ours, theirs] = answers.map((answer) => (ordered || !answer.rows ? answer : sorted(answer)));
      const asMarked = mark.failure ? theirs.error?.includes(mark.failure) : !theirs.error;
      if (!asMarked) differences.push(`${text}\nThe mark does not fit SQLite's outcome: ${theirs.error ?? 'success'}`);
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
      const values = Array.isArray(params)
        ? params.map(toExact)
        : Object.fromEntries(Object.entries(params).map(([name, value]) => [name, toExact(value)]));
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
