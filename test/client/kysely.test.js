import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Kysely, sql } from 'kysely';
import { SprintDialect } from 'sprintdb/kysely';
import { balances, openBank } from '../support/bank.js';

// Kysely 0.29 moved the Migrator to a module of its own.
const { Migrator } = await import('kysely/migration').catch(() => import('kysely'));

async function openKysely(t, config) {
  const database = await openBank(t);
  return { database, kysely: new Kysely({ dialect: new SprintDialect({ database, ...config }) }) };
}

async function transfer(trx, from, to) {
  for (const [id, amount] of [
    [from, -1],
    [to, 1],
  ]) {
    const { balance } = await trx
      .selectFrom('account')
      .select('balance')
      .where('id', '=', id)
      .executeTakeFirstOrThrow();
    await trx
      .updateTable('account')
      .set({ balance: balance + amount })
      .where('id', '=', id)
      .execute();
  }
}

test('queries give rows, counts and ids', async (t) => {
  const { kysely } = await openKysely(t);
  assert.equal((await kysely.insertInto('note').values({ text: 'a' }).executeTakeFirst()).insertId, 1n);
  assert.deepEqual(await kysely.insertInto('note').values({ text: 'b' }).returningAll().execute(), [
    { id: 2, text: 'b' },
  ]);
  assert.equal((await kysely.updateTable('account').set({ balance: 1 }).executeTakeFirst()).numUpdatedRows, 4n);
  const streamed = [];
  for await (const { id } of kysely.selectFrom('account').select('id').orderBy('id', 'desc').stream())
    streamed.push(id);
  assert.deepEqual(streamed, [3, 2, 1, 0]);
  assert.deepEqual(
    (await kysely.introspection.getTables()).map(({ name }) => name),
    ['account', 'note'],
  );
});

test('a stream comes in pages, and its loop may write', async (t) => {
  const { database, kysely } = await openKysely(t);
  const query = kysely.selectFrom('account').select(['id', sql`zeroblob(1100000)`.as('padding')]);
  for await (const { id } of query.stream())
    await kysely.updateTable('account').set({ balance: id }).where('id', '=', id).execute();
  assert.deepEqual(await balances(database), [0, 1, 2, 3]);
  await kysely.transaction().execute(async (trx) => {
    const pages = [];
    for await (const { rows } of trx.getExecutor().stream(query.compile(), 100)) pages.push(rows.length);
    assert.deepEqual(pages, [1, 1, 1, 1]);
  });
});

test('transactions run one at a time, so those that would conflict all commit', async (t) => {
  const { kysely, database } = await openKysely(t);
  const transfers = Array.from({ length: 21 }, (_, index) =>
    kysely.transaction().execute((trx) => transfer(trx, index % 2, 1 - (index % 2))),
  );
  const failing = kysely.transaction().execute((trx) => transfer(trx, 2, 9));
  await Promise.all([...transfers, assert.rejects(failing, /no result/)]);
  assert.deepEqual(await balances(database), [99, 101, 100, 100]);
});

test('a query runs beside an open transaction', async (t) => {
  const { kysely } = await openKysely(t);
  await kysely.transaction().execute(async (trx) => {
    await transfer(trx, 0, 1);
    assert.deepEqual(await kysely.selectFrom('account').select('balance').where('id', '=', 2).execute(), [
      { balance: 100 },
    ]);
  });
});

test('concurrent transactions are open together, and have savepoints', async (t) => {
  const { kysely, database } = await openKysely(t, { concurrentTransactions: true });
  const [one, other] = [await kysely.startTransaction().execute(), await kysely.startTransaction().execute()];
  await transfer(one, 0, 1);
  const saved = await other.savepoint('a "name"').execute();
  await transfer(saved, 2, 3);
  await saved.rollbackToSavepoint('a "name"').execute();
  await Promise.all([one.commit().execute(), other.commit().execute()]);
  assert.deepEqual(await balances(database), [99, 101, 100, 100]);
});

test("Kysely's migrator goes up once and down again", async (t) => {
  const { kysely, database } = await openKysely(t);
  const migrations = {
    '001': {
      up: (outer) =>
        outer.transaction().execute(async (db) => {
          await db.schema
            .createTable('visit')
            .addColumn('account', 'integer', (column) => column.references('account.id'))
            .execute();
          await sql`PARTITION TABLE visit ON (account)`.execute(db);
        }),
      down: (db) => db.schema.dropTable('visit').execute(),
    },
  };
  const migrator = new Migrator({ db: kysely, provider: { getMigrations: async () => migrations } });
  assert.deepEqual(await migrator.migrateToLatest(), {
    results: [{ migrationName: '001', direction: 'Up', status: 'Success' }],
  });
  assert.deepEqual(await migrator.migrateToLatest(), { results: [] });
  assert.equal(await database.locate('visit', 1), 1);
  assert.equal((await migrator.migrateDown()).error, undefined);
  await assert.rejects(database.query('SELECT * FROM visit'), /no such table/);
});
