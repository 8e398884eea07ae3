// What a value or a result can lose on its way from several shards through the client: an inner order, a JSON
// subtype, bytes that are not UTF-8, the small terms of a sum, and the names of columns.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Twins } from './twins.js';

const twinsOf = (t, script) => Twins.open(t, script, { shards: 4 });
const inOrder = (...statements) => statements.map((sql) => `/* ordered */ ${sql}`);
const list = (length, make) => Array.from({ length }, (_, index) => make(index)).join(', ');

/** No two players have the same score or name, so each order below is complete. */
const PLAYERS = `
  CREATE TABLE player (id INTEGER PRIMARY KEY, team TEXT, name TEXT COLLATE NOCASE, score INTEGER);
  CREATE TABLE medal (player INTEGER, metal TEXT);
  CREATE TABLE team (name TEXT PRIMARY KEY, city TEXT);
  CREATE TABLE coach (team TEXT, name TEXT);
  PARTITION TABLE player ON (id); PARTITION TABLE medal ON (player); REPLICATE TABLE team;
  INSERT INTO player VALUES (1, 'red', 'Hal', 30), (2, 'blue', 'ann', 80), (3, 'red', 'Gil', NULL), (4, 'green', 'bea', 10),
    (5, 'blue', 'Flo', 70), (6, 'green', 'cal', 90), (7, 'red', 'Eli', 20), (8, 'blue', 'dot', 55), (9, 'grey', 'Ivy', 40);
  INSERT INTO medal VALUES (6, 'gold'), (2, 'silver'), (5, 'bronze'), (4, 'tin');
  INSERT INTO team VALUES ('red', 'Oslo'), ('blue', 'Lima'), ('green', 'Pune'), ('grey', 'Bern');
  INSERT INTO coach VALUES ('red', 'Max'), ('blue', 'Noa');`;

const SORTED_VIEWS = `${PLAYERS}
  CREATE VIEW best AS SELECT * FROM player ORDER BY score DESC;
  CREATE VIEW roll (who, number) AS SELECT name, id FROM player ORDER BY 1;
  CREATE VIEW still_best AS SELECT id, score FROM best WHERE id <> 2;
  CREATE VIEW podium AS SELECT * FROM player ORDER BY score DESC LIMIT 5;
  CREATE VIEW standing AS SELECT team, sum(score) AS points FROM player GROUP BY team ORDER BY points DESC;
  CREATE VIEW winners AS SELECT name, metal FROM player JOIN medal ON player = id ORDER BY score`;

test('a read keeps the order of a sorted view', async (t) => {
  await (await twinsOf(t, SORTED_VIEWS)).agree(
    ...['best', 'roll', 'still_best', 'podium', 'standing', 'winners'].flatMap((view) =>
      inOrder(`SELECT * FROM ${view}`, `SELECT * FROM ${view} LIMIT 2`, `SELECT * FROM ${view} LIMIT 2 OFFSET 1`),
    ),
    ['/* ordered */ SELECT name FROM best LIMIT ? OFFSET ?', [3, 2]],
    ...inOrder(
      "SELECT id * 2 FROM best WHERE team <> 'green' LIMIT 3",
      'SELECT id FROM best WHERE id IN (1, 2, 3, 4)',
      'SELECT DISTINCT team FROM best LIMIT 2',
      'SELECT id, row_number() OVER () FROM best',
      'SELECT group_concat(name), json_group_array(id) FROM best',
      'SELECT (SELECT name FROM best), (SELECT number FROM roll LIMIT 1 OFFSET 2)',
      'SELECT sum(score) FROM (SELECT score FROM best LIMIT 3)',
    ),
    'SELECT name FROM player WHERE id IN (SELECT id FROM best LIMIT 2)',
  );
});

test('a read keeps the order of a sorted subquery or common table', async (t) => {
  const sorted = 'SELECT * FROM player ORDER BY score DESC';
  await (await twinsOf(t, PLAYERS)).agree(
    ...inOrder(
      `SELECT id FROM (${sorted})`,
      `SELECT id FROM (${sorted}) LIMIT 3`,
      `SELECT id FROM (SELECT id, team FROM (${sorted})) WHERE team <> 'red' LIMIT 2, 2`,
      `SELECT id FROM (${sorted} LIMIT 6) LIMIT 2`,
      `SELECT id FROM (${sorted} LIMIT -1 OFFSET 1) LIMIT 2`,
      'SELECT * FROM (SELECT name FROM player ORDER BY name COLLATE BINARY DESC) LIMIT 4',
      'SELECT * FROM (SELECT id FROM player UNION ALL SELECT player + 10 FROM medal ORDER BY 1 DESC) LIMIT 6',
      `SELECT id FROM (${sorted} LIMIT 3) UNION ALL SELECT id FROM (SELECT id FROM player ORDER BY name LIMIT 3)`,
      ...['', 'MATERIALIZED', 'NOT MATERIALIZED'].map((how) => `WITH s AS ${how} (${sorted}) SELECT id FROM s LIMIT 2`),
      `WITH s AS (${sorted}), u AS (SELECT name FROM s) SELECT * FROM u LIMIT 3`,
    ),
  );
});

for (const write of [
  'DELETE FROM player WHERE id IN (SELECT id FROM best LIMIT 2) RETURNING id',
  'UPDATE player SET score = 0 WHERE id = (SELECT id FROM best) RETURNING id',
  'UPDATE coach SET name = (SELECT who FROM roll LIMIT 1 OFFSET 1)',
  "INSERT INTO medal SELECT id, 'new' FROM best LIMIT 3",
  'INSERT INTO coach SELECT team, name FROM best',
  'WITH s AS (SELECT id FROM player ORDER BY name) DELETE FROM medal WHERE player IN (SELECT id FROM s LIMIT 2)',
]) {
  test(`a write keeps an inner order: ${write}`, async (t) => {
    const twins = await twinsOf(t, SORTED_VIEWS);
    await twins.agree(write, 'SELECT * FROM player; SELECT * FROM medal; SELECT rowid, * FROM coach');
  });
}

for (const [shape, select] of Object.entries({
  'one table': 'SELECT id, name, team FROM player',
  'a join on keys': 'SELECT id, name, metal FROM player LEFT JOIN medal ON player = id',
  'a join to a replicated table': 'SELECT id, p.name, city FROM player p LEFT JOIN team ON team.name = team',
  'a join to a single table': 'SELECT id, p.name, c.name FROM player p LEFT JOIN coach c USING (team)',
  'a correlated subquery': 'SELECT id, name, (SELECT max(metal) FROM medal WHERE player = id) FROM player',
  'groups across keys': 'SELECT max(id), team, count(*) FROM player GROUP BY team',
  'a compound': 'SELECT id, name, team FROM player UNION SELECT player, metal, NULL FROM medal',
})) {
  test(`INSTEAD OF triggers run on a view of ${shape}`, async (t) => {
    const twins = await twinsOf(
      t,
      `${PLAYERS} CREATE VIEW card (id, name, more) AS ${select};
      CREATE TRIGGER added INSTEAD OF INSERT ON card BEGIN INSERT INTO player (id, name) VALUES (new.id, new.name); END;
      CREATE TRIGGER changed INSTEAD OF UPDATE ON card BEGIN UPDATE player SET name = new.name WHERE id = old.id; END;
      CREATE TRIGGER removed INSTEAD OF DELETE ON card BEGIN DELETE FROM player WHERE id = old.id; END`,
    );
    await twins.agree(
      ['INSERT INTO card (id, name) VALUES (?, ?)', [20, 'Jo']],
      `INSERT INTO card VALUES (21, 'Kim', NULL), (22, 'Lee', NULL), (23, 'Mo', NULL);
      INSERT INTO card (id, name) SELECT player + 30, metal FROM medal;
      /* fails: UNIQUE */ INSERT INTO card (id) VALUES (24), (1);
      INSERT OR IGNORE INTO card (id) VALUES (25), (1);
      UPDATE card SET name = upper(name) WHERE id IN (8, 9);
      DELETE FROM card WHERE id = 7;
      SELECT * FROM player`,
    );
  });
}

test('a write whose subqueries are bound fails as in SQLite, however it resolves a conflict', async (t) => {
  const twins = await twinsOf(t, `${PLAYERS}; CREATE UNIQUE INDEX one_each ON coach (name)`);
  for (const resolution of ['ROLLBACK', 'ABORT', 'FAIL']) {
    await twins.agree(
      `/* fails: UNIQUE */ UPDATE OR ${resolution} coach SET name = (SELECT max(name) FROM player); SELECT * FROM coach`,
    );
  }
});

const DOCUMENTS = `
  CREATE TABLE doc (id INTEGER PRIMARY KEY, body TEXT, head AS (body -> '$[0]'), kept AS (json_array(id)) STORED);
  CREATE TABLE copy (id INTEGER PRIMARY KEY, body TEXT);
  CREATE TABLE lone (body TEXT);
  PARTITION TABLE doc ON (id); PARTITION TABLE copy ON (id);
  INSERT INTO doc VALUES (1, '[{"a":1}]'), (2, '[[2]]'), (3, '["[3]"]'), (4, '[{"d":[4]}]'), (5, '[5]');
  INSERT INTO lone VALUES ('[[7],{"b":8}]')`;

test('a read embeds JSON from a table function or a generated column wherever SQLite does', async (t) => {
  const sources = [
    ['value', 'doc, json_each(body)'],
    ['value', "doc, json_tree(body, '$[0]') ON parent IS NULL"],
    ['head', 'doc'],
    ['kept', 'doc'],
    ["body -> '$[0]'", 'doc'],
  ];
  await (await twinsOf(t, DOCUMENTS)).agree(
    ...sources.map(
      ([value, from]) => `
        SELECT json_array(${value}) FROM ${from};
        SELECT json_array(${value}) FROM ${from} ORDER BY doc.id DESC LIMIT 3;
        SELECT json_array(v) FROM (SELECT ${value} AS v FROM ${from});
        SELECT json_array(v) FROM (SELECT DISTINCT ${value} AS v FROM ${from});
        SELECT json_array(max(${value})) FROM ${from} WHERE doc.id <> 3;
        SELECT json_group_array(${value} ORDER BY doc.id) FROM ${from};
        SELECT json_object('x', (SELECT ${value} FROM ${from} WHERE doc.id + 0 = 2));
        SELECT json_object('x', (SELECT DISTINCT ${value} FROM ${from} WHERE doc.id + 0 = 4));
        SELECT json_array(id, (SELECT ${value} FROM ${from} WHERE doc.id + 0 = 1)) FROM doc AS other`,
    ),
    'SELECT json_array(id, (SELECT value FROM lone, json_each(lone.body))) FROM doc',
    'SELECT json_array(doc.id, value) FROM doc, lone, json_each(lone.body)',
  );
});

test('a write stores JSON from a table function or a generated column as SQLite does', async (t) => {
  const append = "ON CONFLICT DO UPDATE SET body = json_insert(body, '$[#]', excluded.body)";
  await (await twinsOf(t, DOCUMENTS)).agree(
    [`INSERT INTO doc SELECT key + 1, value FROM json_each(?) WHERE true ${append}`, ['[{"x":1},[2],{"x":3}]']],
    `INSERT INTO doc SELECT key + 4, value FROM lone, json_each(lone.body) WHERE true ${append};
    SELECT * FROM doc;
    INSERT INTO copy SELECT key, value FROM json_each('[[0],{"y":1},"[2]",[3]]') RETURNING json_array(body);
    INSERT INTO copy SELECT id + 10, head FROM doc;
    INSERT INTO copy SELECT id + 20, kept FROM doc;
    INSERT INTO copy SELECT doc.id + 30, value FROM doc, json_each(body) WHERE key = 0;
    INSERT INTO copy SELECT id + 10, head FROM doc WHERE id IN (1, 2, 4)
      ON CONFLICT DO UPDATE SET body = json_array(excluded.body);
    UPDATE copy SET body = json_array((SELECT head FROM doc WHERE doc.id + 0 = 1)) WHERE id > 30;
    SELECT * FROM copy`,
  );
});

test('an upsert embeds inserted JSON on one shard as well', async (t) => {
  for (const placement of ['', 'REPLICATE TABLE list', 'PARTITION TABLE list ON (id)']) {
    const twins = await twinsOf(t, `CREATE TABLE list (id INTEGER PRIMARY KEY, items TEXT); ${placement}`);
    const append = (value) => `ON CONFLICT DO UPDATE SET items = json_insert(items, '$[#]', ${value})`;
    await twins.agree(
      `INSERT INTO list VALUES (1, '[]');
      INSERT INTO list SELECT 1, value FROM json_each('[[1], "[2]"]') WHERE true ${append('excluded.items')};
      INSERT INTO list VALUES (1, json('[3]')), (1, json('[4]')) ${append('coalesce(excluded.items, 0)')};
      INSERT INTO list VALUES (1, json('[5]')) ${append('excluded.items')};
      INSERT INTO list VALUES (1, '[6]'), (1, json('[7]')) ${append('json(excluded.items)')};
      SELECT * FROM list`,
    );
  }
});

const BYTES = `
  CREATE TABLE raw (id INTEGER PRIMARY KEY, bytes BLOB);
  CREATE TABLE lone (bytes);
  CREATE TABLE everywhere (bytes);
  PARTITION TABLE raw ON (id); REPLICATE TABLE everywhere;
  INSERT INTO raw VALUES (1, x'e9'), (2, x'e8'), (3, x'c3'), (4, x'ff41'), (5, x'eda080'), (6, x'efbfbd');
  INSERT INTO lone VALUES (x'fe')`;
const STORED_BYTES = `SELECT id, hex(bytes), typeof(bytes) FROM raw;
  SELECT hex(bytes), typeof(bytes) FROM lone; SELECT hex(bytes), typeof(bytes) FROM everywhere`;

for (const text of ['CAST(bytes AS TEXT)', 'bytes || bytes', "printf('%s!', bytes)"]) {
  test(`${text}, which is not UTF-8, keeps its bytes or is refused`, async (t) => {
    const twins = await twinsOf(t, BYTES);
    const failures = [];
    for (const sql of [
      `SELECT count(DISTINCT ${text}) FROM raw`,
      `SELECT hex(max(${text})), hex(min(${text})) FROM raw`,
      `SELECT id FROM raw ORDER BY ${text}`,
      `SELECT id FROM raw ORDER BY ${text} DESC LIMIT 2`,
      `SELECT count(*) FROM raw GROUP BY ${text}`,
      `SELECT hex(v) FROM (SELECT DISTINCT ${text} AS v FROM raw)`,
      `SELECT hex(group_concat(${text} ORDER BY id)) FROM raw`,
      `SELECT count(*) FROM (SELECT ${text} FROM raw UNION SELECT ${text} FROM lone)`,
      `SELECT id FROM raw WHERE ${text} = (SELECT max(${text}) FROM raw)`,
      `SELECT id FROM raw WHERE ${text} IN (SELECT ${text} FROM raw WHERE id < 3)`,
      `SELECT id, hex((SELECT ${text} FROM lone)) FROM raw`,
      `INSERT INTO raw SELECT id + 10, ${text} FROM raw`,
      `INSERT INTO raw VALUES (20, (SELECT ${text} FROM lone)), (21, 'valid')`,
      `INSERT INTO lone SELECT ${text} FROM raw`,
      `INSERT INTO everywhere SELECT ${text} FROM raw`,
      `UPDATE raw SET bytes = ${text}, id = id + 101`,
      `UPDATE raw SET bytes = (SELECT max(${text}) FROM raw)`,
    ]) {
      const tx = await twins.db.begin();
      const refused = await tx.query(sql).then(
        () => false,
        ({ code, message }) => code === 'UNSUPPORTED' && /UTF-8/.test(message),
      );
      await tx.rollback();
      if (refused) continue;
      // A write that stored other bytes must not spoil the statements after it.
      const own = sql.startsWith('SELECT') ? twins : await twinsOf(t, BYTES);
      await own.agree(sql, STORED_BYTES).catch(({ message }) => failures.push(message));
    }
    assert.deepEqual(failures, []);
  });
}

test('a statement may have as many aggregates as SQLite allows columns', async (t) => {
  const twins = await twinsOf(t, PLAYERS);
  for (const sql of [
    `SELECT ${list(667, (n) => `sum(score = ${n})`)} FROM player`,
    `SELECT ${list(2000, (n) => `sum(score + ${n})`)} FROM player`,
    `SELECT ${list(1001, (n) => `avg(id + ${n})`)} FROM player`,
    `SELECT team, ${list(700, (n) => `total(id * ${n})`)} FROM player GROUP BY team`,
    `SELECT ${list(700, (n) => `sum(score + ${n}) + count(*) FILTER (WHERE id > ${n})`)} FROM player`,
    `SELECT ${list(1999, (n) => `id + ${n}`)} FROM player ORDER BY score, name, team LIMIT 2`,
  ]) {
    await twins
      .agree(sql)
      .catch(({ message }) => assert.fail(`${message.slice(0, 80)} … ${message.match(/"ours".{80}/)}`));
  }
});

/** The keys 1 and 5 share a shard, and so do 2 and 6. SQLite meets the terms in the order of their keys. */
const terms = (type, values) => `
  CREATE TABLE term (id INTEGER PRIMARY KEY, lot INTEGER DEFAULT 1, n ${type});
  PARTITION TABLE term ON (id);
  INSERT INTO term (id, n) VALUES ${list(values.length, (index) => `(${index + 1}, ${values[index]})`)}`;
const SUMS = `
  SELECT sum(n), typeof(sum(n)), total(n), avg(n) FROM term;
  SELECT lot, sum(n), avg(n) FROM term GROUP BY lot HAVING sum(n) <> 0;
  SELECT sum(n) FILTER (WHERE id > 0), sum(n * 1) FROM term;
  SELECT id FROM term WHERE id = 1 AND (SELECT sum(n) FROM term) > 0`;
const LARGEST = '9223372036854775807';

for (const [subject, type, values] of [
  ['a small real beside large ones that cancel', 'REAL', ['0.01', '-5e14', 'NULL', 'NULL', '5e14']],
  ['small reals on every shard', 'REAL', ['1e18', '-1e18', '0.125', '3e30', '0.5', '0.25', '-3e30', '2']],
  ['an integer that a real cannot hold', '', ['9007199254740993', '-9007199254740992', '0.5', 'NULL', '2']],
  ['text that reads as a number', '', ["'0.25'", "'-1e17'", "'x'", "'3'", "'1e17'"]],
  ["integers whose total fits, though one shard's does not", 'INTEGER', [LARGEST, `-${LARGEST}`, '0', '0', LARGEST]],
  ['such integers on two shards', 'INTEGER', [LARGEST, `-${LARGEST}`, '0', 'NULL', LARGEST, `-${LARGEST}`, '7']],
  ["reals whose total is finite, though one shard's is not", 'REAL', ['1e308', '-1e308', '0', '0', '1e308']],
  ['an infinite real', 'REAL', ['1e999', '1', '2', '3', '4']],
  ['infinities that cancel', 'REAL', ['1e999', '-1e999', '2', '3', '4']],
]) {
  test(`sums across shards are SQLite's: ${subject}`, async (t) => {
    await (await twinsOf(t, terms(type, values))).agree(SUMS);
  });
}

test('a sum of integers that does not fit is an error, and their total is a real', async (t) => {
  const twins = await twinsOf(t, terms('INTEGER', [LARGEST, '1', '0', '0', '0']));
  await twins.agree('/* fails: integer overflow */ SELECT sum(n) FROM term; SELECT total(n), avg(n) FROM term');
});

test("a compound's ORDER BY finds the column that holds the same parameter", async (t) => {
  const twins = await twinsOf(t, PLAYERS);
  await twins.agree(
    ...['UNION', 'UNION ALL', 'EXCEPT'].flatMap((operator) => [
      [`SELECT id * ?1 FROM player ${operator} SELECT player FROM medal ORDER BY id * ?1`, { 1: -1 }],
      [`SELECT id % :n, id FROM player ${operator} SELECT 0, player FROM medal ORDER BY id % :n DESC, 2`, { n: 3 }],
      [`SELECT :n, id FROM player ${operator} SELECT 0, player FROM medal ORDER BY :n, 2 LIMIT :n`, { n: 5 }],
      [`SELECT id FROM player ${operator} SELECT player + @n FROM medal ORDER BY player + @n DESC`, { n: 20 }],
      [`/* fails: does not match */ SELECT id + ? FROM player ${operator} SELECT 1 ORDER BY id + ?`, [1, 1]],
      [`/* fails: does not match */ SELECT id FROM player ${operator} SELECT 1 ORDER BY ?`, [1]],
    ]),
  );
});

test("a subquery's column keeps a name that holds a parameter or a comment", async (t) => {
  const twins = await twinsOf(t, PLAYERS);
  await twins.agree(
    ...['', 'ORDER BY 1 LIMIT 3', 'GROUP BY team'].flatMap((tail) => [
      [`SELECT * FROM (SELECT ?, team || ? FROM player ${tail}) ORDER BY 2 LIMIT 0`, [1, 2]],
      [`SELECT "length(team) + :n" FROM (SELECT length(team) + :n FROM player ${tail}) ORDER BY 1`, { n: 2 }],
      [`SELECT s."team || ?" FROM (SELECT team || ? FROM player ${tail}) s, coach`, ['!']],
      [`WITH s AS (SELECT team || $end FROM player ${tail}) SELECT max("team || $end") FROM s`, { end: '!' }],
      `SELECT * FROM (SELECT team /* and */ || '!' FROM player ${tail}) ORDER BY 1;
      SELECT "team /* and */ || '!'" FROM (SELECT team /* and */ || '!' FROM player ${tail}) ORDER BY 1;
      SELECT * FROM (SELECT upper(team) /* loud */ FROM player ${tail}), coach;
      SELECT max("upper(team) /* loud */") FROM (SELECT upper(team) /* loud */ FROM player ${tail});
      SELECT "upper(team) -- loud" FROM (SELECT upper(team) -- loud
        FROM player ${tail}) ORDER BY 1`,
    ]),
  );
});
