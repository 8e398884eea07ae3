import assert from 'node:assert/strict';
import { test } from 'node:test';
import { SimulatedRandom } from '../support/simulated-random.js';
import { openWith, rowsOf, Twins } from './twins.js';

const schema = (clause) => `
  CREATE TABLE region (id INTEGER PRIMARY KEY, up INT REFERENCES region ${clause});
  CREATE TABLE owner (k INTEGER PRIMARY KEY);
  CREATE TABLE item (k INT REFERENCES owner ${clause}, region INT REFERENCES region ${clause});
  REPLICATE TABLE region; PARTITION TABLE owner ON (k); PARTITION TABLE item ON (k);`;
const DEFERRED = 'DEFERRABLE INITIALLY DEFERRED';
const CONTENTS = 'SELECT * FROM region; SELECT * FROM owner; SELECT * FROM item; PRAGMA foreign_key_check';

function randomWrite(random) {
  const [a, b] = [random.integer(1, 3), random.integer(1, 3)];
  return random.pick([
    `INSERT OR IGNORE INTO region VALUES (${a}, ${random.pick([b, 'NULL'])})`,
    `INSERT OR IGNORE INTO owner VALUES (${a})`,
    `INSERT INTO item VALUES (${a}, ${random.pick([b, 'NULL'])})`,
    `UPDATE region SET up = ${b} WHERE id = ${a}`,
    `UPDATE OR IGNORE region SET id = ${b} WHERE id = ${a}`,
    `UPDATE OR IGNORE owner SET k = ${b} WHERE k = ${a}`,
    `UPDATE item SET k = ${b} WHERE k = ${a}`,
    'UPDATE item SET k = k % 3 + 1',
    `DELETE FROM region WHERE id = ${a}`,
    `DELETE FROM owner WHERE k = ${a}`,
    `DELETE FROM item WHERE k = ${a}`,
  ]);
}

/** Runs the statements on both twins, but for those that are refused. Gives how both commits ended. */
async function commitOnBoth({ db, plain }, statements) {
  const tx = await db.begin();
  plain.exec('BEGIN');
  for (const sql of statements) {
    const error = await tx.query(sql).then(
      () => undefined,
      (cause) => cause,
    );
    if (error) assert.equal(error.code, 'UNSUPPORTED', `${sql}: ${error.message}`);
    else plain.exec(sql);
  }
  const ours = await tx.commit().then(
    () => 'committed',
    ({ code }) => code,
  );
  let theirs = 'committed';
  try {
    plain.exec('COMMIT');
  } catch ({ code }) {
    theirs = code;
    plain.exec('ROLLBACK');
  }
  assert.equal(ours, theirs, statements.join('; '));
  return ours;
}

for (const [how, clause, opening] of [
  ['declaration', DEFERRED, []],
  ['pragma', '', ['PRAGMA defer_foreign_keys = ON']],
]) {
  test(`foreign keys deferred by ${how} decide a commit as in SQLite, whichever shards it wrote`, async (t) => {
    const twins = await Twins.open(t, schema(clause));
    const commit = (script) => commitOnBoth(twins, [...opening, ...script.split('; ')]);
    await twins.exec('INSERT INTO owner VALUES (1), (2), (3)');
    const onEachShard = (region) => `INSERT INTO item VALUES (1, ${region}), (2, ${region}), (3, ${region})`;
    await commit(`${onEachShard(1)}; INSERT INTO region VALUES (1, NULL)`);
    await commit('DELETE FROM region; INSERT INTO region VALUES (1, NULL)');
    assert.deepEqual(await rowsOf(twins.db, 'SELECT count(*) FROM item JOIN region ON id = region'), [[3]]);
    for (const k of [1, 2, 3]) {
      await commit(
        `INSERT INTO region VALUES (7, 99); INSERT INTO item VALUES (${k}, 55); DELETE FROM region WHERE id = 7`,
      );
    }

    const random = new SimulatedRandom(1);
    const endings = new Set();
    for (let round = 0; round < 150; round++) {
      const writes = Array.from({ length: random.integer(2, 5) }, () => randomWrite(random));
      endings.add(await commit(writes.join('; ')));
    }
    await twins.agree(CONTENTS);
    assert.deepEqual([...endings].sort(), ['SQLITE_CONSTRAINT_FOREIGNKEY', 'committed']);
  });
}

test('PRAGMA defer_foreign_keys = OFF defers nothing', async (t) => {
  const db = await openWith(t, schema(''));
  await db.transaction(async (tx) => {
    await tx.query('PRAGMA defer_foreign_keys = OFF');
    await assert.rejects(tx.query('INSERT INTO item VALUES (1, NULL)'), { code: 'SQLITE_CONSTRAINT_FOREIGNKEY' });
  });
});
