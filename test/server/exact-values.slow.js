import assert from 'node:assert/strict';
import { test } from 'node:test';
import { play } from '../sql/differential/run.js';
import { scenarioOf } from '../sql/differential/scenario.js';
import { servedScenario, servedWay } from '../sql/differential/served.js';
import { waysOf } from '../sql/differential/ways.js';
import { BANK, execute, post, serverFor } from './support.js';

test("generated statements give SQLite's values and types", async () => {
  const scenario = servedScenario(scenarioOf(1, { statements: 70 }));
  const way = servedWay(waysOf(1).at(-1));
  assert.deepEqual((await play(scenario, way)).failures, []);
  const asReals = (row) => row.with(-1, row.at(-1).replaceAll('i', 'r'));
  const tamper = (answer) => ({ ...answer, rows: answer.rows?.map(asReals) });
  const { failures } = await play({ ...scenario, steps: scenario.steps.slice(0, 20) }, way, { tamper });
  assert.match(failures[0].message, /SprintDB: .*\nSQLite: /s);
});

test('a whole number that is sent as a float gets the plan that an integer gets', async (t) => {
  const schema = `${BANK}
    CREATE TABLE card (id INTEGER PRIMARY KEY, account INTEGER REFERENCES account, number INTEGER UNIQUE);
    PARTITION TABLE card ON (account);
    CREATE TABLE rate (id INTEGER PRIMARY KEY, value REAL);
    REPLICATE TABLE rate`;
  const { url } = await serverFor(t, { schema });
  for (const sql of [
    'SELECT * FROM account WHERE id = ?',
    'SELECT * FROM account JOIN card ON account = account.id WHERE account IN (?, ?)',
    'SELECT * FROM card WHERE number = ?',
    'SELECT * FROM account WHERE balance > ? ORDER BY balance LIMIT ? OFFSET ?',
    'SELECT * FROM account a JOIN account b USING (balance) WHERE a.id = ?',
    'INSERT INTO account VALUES (?, ?, NULL)',
    'INSERT INTO account VALUES (?, ?, NULL), (?, ?, NULL)',
    'INSERT INTO card (account) VALUES (?) RETURNING id',
    'INSERT INTO rate VALUES (?, ?)',
    'UPDATE account SET balance = balance - ? WHERE id = ?',
    'DELETE FROM card WHERE id = ?',
  ]) {
    const explain = (type) =>
      execute(`EXPLAIN ${sql}`, { args: sql.match(/\?/g).map((_, index) => ({ type, value: index + 1 })) });
    const { results } = await post(url, [explain('integer'), explain('float')]);
    const [integers, floats] = results.map(({ response }) => response.result.rows.map((row) => row.slice(0, 2)));
    assert.deepEqual(floats, integers, sql);
  }
});
