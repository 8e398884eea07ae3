// Costs that must grow no faster than the number of shards or tables.

import assert from 'node:assert/strict';
import { type Database, open } from '../../../src/client/index.js';
import { inTurn } from '../requests.js';
import { PATIENT, type Scenario } from '../trial.js';

const LIMIT_SECONDS = 10;
const TABLES = 2000;

const TWO_ROWS = `
  CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER);
  PARTITION TABLE account ON (id);
  INSERT INTO account VALUES (1, 100), (2, 200);
`;

async function checkTwoRows(db: Database): Promise<void> {
  assert.deepEqual((await db.query('SELECT sum(balance) AS total FROM account', [], PATIENT)).rows, [{ total: 300 }]);
}

export const manyShards: Scenario = async (trial) => {
  const folder = trial.path('database');
  const created = await open(folder, { shards: 1024, ...PATIENT });
  await created.exec(TWO_ROWS);
  await created.close();
  const db = await trial.timed(async () => {
    const reopened = await open(folder);
    await checkTwoRows(reopened);
    return reopened;
  }, LIMIT_SECONDS);
  await db.close();
  return '1,024 shards reopened';
};

export const shardFailover: Scenario = async (trial) => {
  const { cluster, db } = await trial.cluster({ shards: 256 });
  await db.exec(TWO_ROWS, PATIENT);
  const lost = (await db.status()).shards.filter(({ node }) => node === 'data1').length;
  assert.ok(lost >= 128, `The node that is to be killed serves only ${lost} shards.`);
  await trial.timed(async () => {
    await cluster.kill('data1');
    await checkTwoRows(db);
  }, LIMIT_SECONDS);
  return `${lost} of 256 shards failed over`;
};

export const manyTables: Scenario = async (trial) => {
  const folder = trial.path('database');
  const created = await open(folder);
  const create = (index: number): Promise<unknown> =>
    created.query(`CREATE TABLE table${index} (id INTEGER PRIMARY KEY, name TEXT)`);
  await trial.timed(() => inTurn(TABLES, 1, create), LIMIT_SECONDS);
  await created.close();
  const db = await trial.timed(() => open(folder), LIMIT_SECONDS);
  const { rows } = await db.query("SELECT count(*) AS tables FROM sqlite_schema WHERE name LIKE 'table%'");
  assert.deepEqual(rows, [{ tables: TABLES }]);
  await db.close();
  return '2,000 tables created and reopened';
};
