// The planner writes parts of a statement out again as SQL. They must mean there what they meant in their place.

import { test } from 'node:test';
import { Twins } from './twins.js';

const TABLES = `
  CREATE TABLE t (id INTEGER PRIMARY KEY, k INT, a INT, b TEXT, r REAL);
  CREATE TABLE keyed (k INT PRIMARY KEY, a INT) WITHOUT ROWID;
  CREATE TABLE loose (k INT, v);
  PARTITION TABLE t ON (k); PARTITION TABLE keyed ON (k); PARTITION TABLE loose ON (k);
  INSERT INTO t VALUES (1, 1, 30, 'b', 1.5), (2, 2, 10, 'A', 2.5), (3, 3, 20, 'a', 0.25), (4, 4, 10, 'B', 4),
    (5, 5, 30, 'c', -1), (6, 6, 20, '10', 7), (7, 1, 40, '9', NULL);
  INSERT INTO keyed VALUES (1, 30), (2, 10), (3, 20), (4, 2), (5, 3), (6, 1)`;

const pairs = (firsts, seconds, make) => firsts.flatMap((first) => seconds.map((second) => make(first, second)));

const CASES = {
  "the alias of a constant is never taken for a column's number": pairs(
    ['2', "'x'", 'id AND 0', '(id AND 0) NOTNULL'],
    ['c', '+c', '-c', '+c COLLATE NOCASE', 'c IS NOT NULL', 'c ISNULL', 'c AND b'],
    (constant, term) => `
      SELECT count(*), a, ${constant} AS c FROM t GROUP BY a ORDER BY ${term}, a DESC;
      SELECT count(*), count(DISTINCT ${constant}), ${constant} AS c FROM t GROUP BY ${term};
      SELECT max(b), k, ${constant} AS c FROM t GROUP BY ${term}, k ORDER BY k LIMIT 4`,
  ),
  "what SQLite does take for a column's number stays one": ["'a' IS NOT NULL", '+(-5 NOTNULL)', '+(1)'].map(
    (term) => `
      SELECT a, count(*) FROM t GROUP BY ${term};
      SELECT sum(id), a FROM t GROUP BY a ORDER BY ${term} DESC, a;
      SELECT id FROM t ORDER BY ${term} DESC, k;
      SELECT count(*) FROM (SELECT a, count(*) FROM t GROUP BY +(1 COLLATE NOCASE))`,
  ),
  'a compound in a subquery keeps its affinity, and gains none': pairs(
    ['a', 'b'],
    [
      'DISTINCT NULL FROM t',
      'DISTINCT a + 1 FROM t',
      "'total' FROM t GROUP BY k",
      'avg(a) FROM t',
      'max(a) FROM t GROUP BY k',
    ],
    (first, second) =>
      `SELECT sum(c = '10'), sum(c = 10) FROM (SELECT ${first} AS c FROM t UNION ALL SELECT ${second})`,
  ),
  "no name of the user's captures one of the planner's": [
    'SELECT a AS "$2" FROM t ORDER BY b',
    'WITH sprint_part_1 ("$1") AS (SELECT 99) SELECT count(*) FROM t',
    'WITH sprint_part_1 ("$1") AS (SELECT 99) SELECT id FROM t ORDER BY id',
  ],
  "a view's columns have the names that SQLite gives them": ['rowid', 'likely(id)'].map(
    (column) => `
      CREATE VIEW few AS SELECT ${column} FROM t ORDER BY a, id LIMIT 3;
      SELECT id FROM t WHERE id IN (SELECT id FROM few);
      SELECT id FROM few;
      DROP VIEW few`,
  ),
  'a table without a rowid gains none': [
    'SELECT id, (SELECT count(*) FROM keyed WHERE keyed.a = rowid) FROM t',
    'SELECT a AS rowid FROM keyed WHERE rowid > 5 ORDER BY 1',
    'SELECT rowid FROM t JOIN keyed ON t.a = keyed.a',
  ],
  'an alias lends no collation to IN, and no value to LIMIT': [
    "SELECT id, 'a' COLLATE NOCASE AS c FROM t WHERE b IN (c) ORDER BY id",
    'SELECT id, 3 AS "true" FROM t ORDER BY id LIMIT true',
  ],
  'a compound under two WITH clauses is inserted as it is': [
    `WITH x AS (SELECT 1) INSERT INTO loose WITH y AS (SELECT 2) SELECT k, r FROM t UNION ALL SELECT 9, 5;
     SELECT k, typeof(v) FROM loose`,
  ],
};

for (const [name, scripts] of Object.entries(CASES)) {
  test(name, async (t) => (await Twins.open(t, TABLES)).agree(...scripts));
}
