// Short runs of the generators, and proof that their checks can fail.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { play } from './differential/run.js';
import { scenarioOf } from './differential/scenario.js';
import { testSeed } from './differential/test-seed.js';
import { waysOf } from './differential/ways.js';
import { fuzzSeed } from './fuzz/run.js';
import { runScript } from './sqllogictest/run.js';

for (const seed of [1, 2]) testSeed(seed, waysOf(seed).at(-1));

for (const [fault, tamper] of Object.entries({
  'a lost row': (answer) => (answer.rows ? { ...answer, rows: answer.rows.slice(1) } : answer),
  'a wrong count of changes': (answer) => (answer.changes ? { ...answer, changes: answer.changes + 1 } : answer),
  'a wrong name of a column': (answer) => ({ ...answer, columns: answer.columns?.map((name) => `${name}_`) }),
  'another error': (answer) => (answer.error ? { error: 'SQLITE_ERROR: other' } : answer),
})) {
  test(`the comparison with SQLite notices ${fault}`, async () => {
    const scenario = scenarioOf(1, { statements: 12 });
    const { failures } = await play(scenario, waysOf(1).at(-1), { tamper });
    assert.match(failures[0].message, /SprintDB: .*\nSQLite: /s);
  });
}

test('damaged SQL never stops the database', async () => {
  for (const seed of [1, 2]) assert.ok((await fuzzSeed(seed, 200)) > 20);
});

test('the sqllogictest runner passes right answers in any order, and fails wrong ones', async () => {
  const script = `statement ok
CREATE TABLE t (a INTEGER)

statement ok
INSERT INTO t VALUES (1), (2), (3)

query I nosort
SELECT a FROM t
----
3 values hashing to c0710d6b4f15dfa88f600b0e6b624077

query R nosort
SELECT avg(a) FROM t
----
2.500
`;
  const { failures } = await runScript(script, { shards: 3, partition: true });
  assert.deepEqual(failures, ['SELECT avg(a) FROM t']);
});
