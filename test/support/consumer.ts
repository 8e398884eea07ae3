// An application that is only compiled, to hold the package's types to `strict`.

import { eq } from 'drizzle-orm';
import { integer, sqliteTable } from 'drizzle-orm/sqlite-core';
import { Kysely } from 'kysely';
import {
  connect,
  type Database,
  open,
  procedure,
  SprintError,
  sql,
  sqlAggregate,
  sqlFunction,
  type Transaction,
} from 'sprintdb';
import { drizzle, migrate } from 'sprintdb/drizzle';
import { SprintDialect } from 'sprintdb/kysely';

export const deposit = procedure({
  key: (args: { id: number; amount: number }) => args.id,
  run: (shard, { id, amount }) =>
    shard.get('UPDATE account SET balance = balance + ? WHERE id = ? RETURNING *', [amount, id]),
});

export const domain = sqlFunction({ deterministic: true }, (email: string) => email.split('@')[1]);
export const median = sqlAggregate({
  start: (): number[] => [],
  step: (all, value: number) => void all.push(value),
  result: (all) => all.sort((a, b) => a - b)[all.length >> 1],
});

const db: Database = await open(':memory:', { shards: 2, procedures: { deposit } });
const { rows } = await db.query<{ balance: number }>('SELECT balance FROM account WHERE id = :id', { id: 1 });
const arrays = await db.query('SELECT 1', [], { rowMode: 'array' });
await db.batch([['SELECT ?', [arrays.rows[0]?.[0] ?? null]], ['SELECT 2']]);
const changed: number = await db.transaction(async (tx: Transaction) => (await tx.sql`DELETE FROM account`).changes);

interface Lookup {
  id: number;
  name?: string | null;
}
const lookup: Lookup = { id: 1 };
await db.query<{ id: number }>('SELECT :id AS id', lookup);
await db.batch([['SELECT :id', lookup]]);
export const find = procedure({ key: (args: Lookup) => args.id, run: (shard, args) => shard.get('SELECT :id', args) });
// @ts-expect-error A Date is not a parameter, by name
await db.query('SELECT :when', { when: new Date() });
// @ts-expect-error or by position.
await db.query('SELECT ?', [new Date()]);
// @ts-expect-error A lone value needs its array.
await db.query('SELECT ?', 'text');

{
  await using scratch = await open(':memory:');
  await using tx = await scratch.begin();
  await tx.sql`SELECT 1 WHERE 1 IN ${[1, 2]} ${sql`AND ${true}`} ORDER BY ${sql.join([sql.identifier('a'), 1])}`;
}

try {
  await (await connect('cluster.config.json', { timeoutMs: changed })).call('deposit', {
    id: 1,
    amount: rows[0]?.balance,
  });
} catch (error) {
  if (error instanceof SprintError && error.code === 'OUTCOME_UNKNOWN') await db.outcome(error.transactionId ?? '');
}

const kysely = new Kysely<{ account: { id: number } }>({ dialect: new SprintDialect({ database: db }) });
const account = sqliteTable('account', { id: integer().primaryKey() });
const orm = drizzle(db, { schema: { account } });
await migrate(orm, { migrationsFolder: 'drizzle' });
export const ids: { id: number }[] = [
  ...(await kysely.selectFrom('account').selectAll().execute()),
  ...(await orm.query.account.findMany({ where: eq(account.id, 1) })),
];
