import assert from 'node:assert/strict';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import { eq, relations, sql } from 'drizzle-orm';
import { integer, sqliteTable, text } from 'drizzle-orm/sqlite-core';
import { drizzle, migrate } from 'sprintdb/drizzle';
import { balances, openBank } from '../support/bank.js';

const account = sqliteTable('account', { id: integer().primaryKey(), balance: integer().notNull() });
const note = sqliteTable('note', { id: integer().primaryKey(), text: text() });
const accountRelations = relations(account, ({ one }) => ({
  note: one(note, { fields: [account.id], references: [note.id] }),
}));
const schema = { account, note, accountRelations };

async function add(tx, id, amount) {
  const { balance } = await tx.select().from(account).where(eq(account.id, id)).get();
  await tx
    .update(account)
    .set({ balance: balance + amount })
    .where(eq(account.id, id));
}

function migrationsFolder(t, migrations) {
  const folder = mkdtempSync(join(tmpdir(), 'sprintdb-drizzle-'));
  t.after(() => rmSync(folder, { recursive: true }));
  mkdirSync(join(folder, 'meta'));
  const entries = migrations.map((statements, idx) => {
    writeFileSync(join(folder, `${idx}.sql`), statements.join(';--> statement-breakpoint\n'));
    return { idx, when: 1000 + idx, tag: String(idx), breakpoints: true };
  });
  writeFileSync(join(folder, 'meta', '_journal.json'), JSON.stringify({ entries }));
  return folder;
}

test('built, relational and raw queries give what they give on SQLite', async (t) => {
  const orm = drizzle(await openBank(t), { schema });
  assert.equal((await orm.insert(note).values({ text: 'a' })).lastInsertRowid, 1);
  assert.equal(await orm.select().from(note).where(eq(note.id, 5)).get(), undefined);
  const found = await orm.query.account.findFirst({ where: eq(account.id, 1), with: { note: true } });
  assert.deepEqual(found, { id: 1, balance: 100, note: { id: 1, text: 'a' } });
  assert.deepEqual(await orm.all(sql`SELECT * FROM note`), [{ id: 1, text: 'a' }]);
  assert.deepEqual(await orm.values(sql`SELECT * FROM note`), [[1, 'a']]);
  assert.equal(await orm.$count(account), 4);
  const [inserted, selected, raw] = await orm.batch([
    orm.insert(note).values({ text: 'b' }).returning(),
    orm.query.note.findFirst({ where: eq(note.id, 2) }),
    orm.get(sql`SELECT count(*) AS notes FROM note`),
  ]);
  assert.deepEqual([inserted, selected, raw], [[{ id: 2, text: 'b' }], { id: 2, text: 'b' }, { notes: 2 }]);
});

test('transactions run again after conflicts, and nest', async (t) => {
  const orm = drizzle(await openBank(t));
  const transfers = Array.from({ length: 21 }, (_, index) =>
    orm.transaction(async (tx) => {
      await add(tx, index % 2, -1);
      await tx.transaction((inner) => add(inner, 1 - (index % 2), 1));
      await tx.transaction((inner) => add(inner, 2, 1).then(() => inner.rollback())).catch(() => {});
    }),
  );
  await Promise.all(transfers);
  assert.deepEqual(await balances(orm.$client), [99, 101, 100, 100]);
});

const rebuild = (filter) => [
  'PRAGMA foreign_keys=OFF',
  'CREATE TABLE `__new_account` (`id` integer PRIMARY KEY NOT NULL, `balance` integer DEFAULT 0 NOT NULL)',
  `INSERT INTO \`__new_account\`("id", "balance") SELECT "id", "balance" FROM \`account\` ${filter}`,
  'DROP TABLE `account`',
  'ALTER TABLE `__new_account` RENAME TO `account`',
  'PRAGMA foreign_keys=ON',
];
const visits = [
  'CREATE TABLE `visit` (`account` integer REFERENCES `account`(`id`) ON DELETE cascade)',
  'PARTITION TABLE visit ON (account)',
  'INSERT INTO visit VALUES (0), (1)',
];

test('migrations apply once, and a rebuilt table keeps its children and its placement', async (t) => {
  const db = await openBank(t);
  const config = { migrationsFolder: migrationsFolder(t, [visits, rebuild('')]) };
  await Promise.all([migrate(drizzle(db), config), migrate(drizzle(db), config)]);
  assert.deepEqual((await db.query('SELECT * FROM visit ORDER BY 1')).rows, [{ account: 0 }, { account: 1 }]);
  assert.deepEqual([await db.locate('account', 1), await balances(db)], [1, [100, 100, 100, 100]]);
});

test('a migration that would orphan rows on any shard is rolled back', async (t) => {
  const db = await openBank(t);
  const config = { migrationsFolder: migrationsFolder(t, [visits, rebuild('WHERE id <> 1')]) };
  await assert.rejects(migrate(drizzle(db), config), { code: 'SQLITE_CONSTRAINT_FOREIGNKEY', message: /visit/ });
  assert.deepEqual(await balances(db), [100, 100, 100, 100]);
});

const rebuildNote = (filter) => [
  'CREATE TABLE `__new_note` (`id` integer PRIMARY KEY NOT NULL, `text` text NOT NULL)',
  `INSERT INTO \`__new_note\` SELECT * FROM \`note\` ${filter}`,
  'DROP TABLE `note`',
  'ALTER TABLE `__new_note` RENAME TO `note`',
];
const replies = [
  'CREATE TABLE `reply` (`note` integer REFERENCES `note`(`id`) ON DELETE cascade)',
  "INSERT INTO note VALUES (1, 'a'), (2, 'b')",
  'INSERT INTO reply VALUES (1), (2)',
];

for (const shards of [1, 2]) {
  test(`on ${shards} shards, no DROP TABLE of a migration cascades, wherever its pragmas stand`, async (t) => {
    const db = await openBank(t, { shards });
    const applied = [[...visits, ...replies]];
    const migrateTo = (next) => migrate(drizzle(db), { migrationsFolder: migrationsFolder(t, [...applied, next]) });
    const children = async () =>
      (await db.query('SELECT (SELECT count(*) FROM visit) + (SELECT count(*) FROM reply) AS n')).rows[0].n;
    for (const next of [
      [...rebuild(''), ...rebuildNote('')],
      [...rebuildNote(''), ...rebuild('')],
      rebuild('').slice(1, -1),
    ]) {
      await migrateTo(next);
      applied.push(next);
      assert.equal(await children(), 4);
    }
    for (const next of [
      [...rebuild(''), ...rebuildNote('WHERE id = 1')],
      ['PRAGMA foreign_keys=OFF', ...rebuildNote(''), 'PRAGMA foreign_keys=ON', ...rebuild('WHERE id <> 1').slice(1)],
    ]) {
      await assert.rejects(migrateTo(next), { code: 'SQLITE_CONSTRAINT_FOREIGNKEY' });
      assert.deepEqual([await children(), await balances(db)], [4, [100, 100, 100, 100]]);
    }
    await migrateTo(['DELETE FROM note WHERE id = 1']);
    assert.equal(await children(), 3);
  });
}

test("a failed query's SprintError is the cause of Drizzle's error", async (t) => {
  const orm = drizzle(await openBank(t));
  const error = await orm
    .insert(account)
    .values({ id: 1, balance: 1 })
    .catch((thrown) => thrown);
  assert.equal(error.cause.code, 'SQLITE_CONSTRAINT_PRIMARYKEY');
});
