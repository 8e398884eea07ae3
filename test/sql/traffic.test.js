// Everyday statements move only the rows that they need, however large the table is.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { rowsSentDuring } from './traffic.js';
import { Twins } from './twins.js';

const SHARDS = 4;
const ROWS = 1000;
/** No statement below needs more than ten rows from each shard. */
const FEW = 10 * SHARDS;

const numbers = `WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${ROWS})`;
const TABLES = `
  CREATE TABLE event (id INTEGER PRIMARY KEY, kind INTEGER, at INTEGER, ref INTEGER, body TEXT);
  CREATE INDEX event_by_time ON event (at);
  CREATE INDEX event_by_ref ON event (ref);
  CREATE TABLE kind (id INTEGER PRIMARY KEY, name TEXT);
  CREATE TABLE watched (ref INTEGER PRIMARY KEY, reason TEXT);
  CREATE TABLE job (id INTEGER PRIMARY KEY, state TEXT, priority INTEGER, worker TEXT);
  CREATE INDEX job_by_state ON job (state, priority, id);
  CREATE TABLE task (id INTEGER PRIMARY KEY, tenant INTEGER, state TEXT);
  CREATE INDEX task_by_state ON task (state, id);
  PARTITION TABLE event ON (id); PARTITION TABLE job ON (id); PARTITION TABLE task ON (tenant);
  INSERT INTO kind VALUES (0, 'open'), (1, 'close'), (2, 'read');
  INSERT INTO watched VALUES (7, 'late'), (8, 'large'), (2000, 'gone');
  ${numbers} INSERT INTO event SELECT i, i % 3, i * 37 % 1009, i / 2, 'event ' || i FROM n;
  ${numbers} INSERT INTO job SELECT i, iif(i % 10, 'ready', 'done'), i * 7 % 13, NULL FROM n;
  ${numbers} INSERT INTO task SELECT i, i % 17, 'ready' FROM n`;

const NEXT_JOB = "SELECT id FROM job WHERE state = 'ready' ORDER BY priority, id";

const SHAPES = {
  'an uncorrelated scalar subquery': [
    'SELECT * FROM event WHERE id = (SELECT max(id) FROM event)',
    'SELECT * FROM event WHERE at = (SELECT min(at) FROM event)',
    'SELECT id FROM event WHERE at > (SELECT max(at) FROM event) - 3',
    'SELECT count(*) FROM event WHERE at > (SELECT avg(at) FROM event)',
    'SELECT (SELECT count(*) FROM event), (SELECT max(priority) FROM job)',
    'SELECT (SELECT body FROM event ORDER BY at DESC LIMIT 1)',
    "SELECT count(*) FROM event WHERE kind = (SELECT id FROM kind WHERE name = 'read')",
    ['SELECT * FROM event WHERE id = (SELECT max(id) FROM event WHERE kind = ?)', [2]],
    "UPDATE event SET body = 'last' WHERE id = (SELECT max(id) FROM event)",
    'DELETE FROM event WHERE at = (SELECT min(at) FROM event) RETURNING id',
  ],
  'an uncorrelated EXISTS': [
    'SELECT EXISTS (SELECT 1 FROM event)',
    'SELECT NOT EXISTS (SELECT * FROM event WHERE kind = 1)',
    ['SELECT EXISTS (SELECT 1 FROM event WHERE at > ?) AS found', [5]],
    'SELECT name FROM kind WHERE EXISTS (SELECT 1 FROM event WHERE at > 5)',
    "SELECT count(*) FROM event WHERE EXISTS (SELECT 1 FROM job WHERE state = 'ready')",
    "INSERT INTO kind SELECT 9, 'idle' WHERE NOT EXISTS (SELECT 1 FROM job WHERE state = 'ready')",
  ],
  'an uncorrelated IN': [
    'SELECT * FROM event WHERE id IN (SELECT ref FROM watched)',
    'SELECT * FROM event WHERE ref IN (SELECT ref FROM watched)',
    'SELECT * FROM event WHERE id IN (SELECT id FROM event ORDER BY at LIMIT 3)',
    'SELECT * FROM job WHERE id IN (SELECT ref FROM event WHERE at < 4)',
    'SELECT count(*) FROM event WHERE ref NOT IN (SELECT ref FROM watched)',
    'SELECT name FROM kind WHERE id IN (SELECT kind FROM event)',
    'DELETE FROM event WHERE ref IN (SELECT ref FROM watched)',
  ],
  'a join of a large partitioned table to a small single one': [
    'SELECT body, reason FROM event JOIN watched USING (ref)',
    'SELECT body, reason FROM watched w JOIN event e ON e.id = w.ref',
    'SELECT body, reason FROM watched w LEFT JOIN event e ON e.ref = w.ref',
    'SELECT name, count(*), max(at) FROM event JOIN kind ON kind.id = event.kind GROUP BY name',
    "SELECT count(*) FROM event e, kind k WHERE k.id = e.kind AND k.name = 'open'",
    'SELECT e.id, name FROM event e JOIN kind k ON k.id = e.kind ORDER BY at DESC LIMIT 5',
    'SELECT e.id, reason FROM event e LEFT JOIN watched w ON w.ref = e.ref ORDER BY at LIMIT 5',
  ],
  'a page with the total count': [
    'SELECT id, count(*) OVER () FROM event ORDER BY id LIMIT 2',
    'SELECT *, count(*) OVER () AS total FROM event WHERE kind = 1 ORDER BY at DESC LIMIT 3 OFFSET 3',
    ['SELECT id, count(*) OVER () FROM event WHERE at > ? ORDER BY at LIMIT ? OFFSET ?', [100, 3, 2]],
    'SELECT id, count(*) OVER () FROM event WHERE at < 0 ORDER BY id LIMIT 2',
  ],
  "a job queue's claim": [
    `UPDATE job SET state = 'running' WHERE id = (${NEXT_JOB} LIMIT 1) RETURNING *`,
    [`UPDATE job SET state = 'running', worker = ? WHERE id = (${NEXT_JOB} LIMIT 1) RETURNING *`, ['first']],
    `UPDATE job SET state = 'running' WHERE id IN (${NEXT_JOB} LIMIT 3) RETURNING id`,
    `DELETE FROM job WHERE id = (${NEXT_JOB} LIMIT 1) RETURNING *`,
    "UPDATE job SET state = 'running' WHERE id = (SELECT id FROM job WHERE state = 'none' ORDER BY id LIMIT 1) RETURNING *",
    "UPDATE task SET state = 'running' WHERE id = (SELECT id FROM task WHERE state = 'ready' ORDER BY id LIMIT 1) RETURNING *",
  ],
};

for (const [shape, statements] of Object.entries(SHAPES)) {
  test(`few rows leave the shards for ${shape}`, async (t) => {
    const twins = await Twins.open(t, TABLES, { shards: SHARDS });
    const wasteful = [];
    for (const statement of statements) {
      const rows = await rowsSentDuring(() => twins.agree(statement));
      if (rows > FEW) wasteful.push(`${rows} rows for ${statement}`);
    }
    assert.deepEqual(wasteful, []);
  });
}

test('the count sees the rows of a read, of a gather, of a write and of a cursor', async (t) => {
  const { db } = await Twins.open(t, TABLES, { shards: SHARDS });
  assert.equal(await rowsSentDuring(() => db.query('SELECT * FROM kind')), 3);
  for (const action of [
    () => db.query('SELECT * FROM event'),
    () => db.query('SELECT median(at) FROM event'),
    () => db.query('UPDATE event SET kind = 0 RETURNING id'),
    async () => {
      for await (const row of db.iterate('SELECT id FROM event')) assert.ok(row.id > 0);
    },
  ]) {
    assert.ok((await rowsSentDuring(action)) >= ROWS, String(action));
  }
});
