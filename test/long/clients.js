// `npm run test:clients`: runs the libSQL clients that are too large to be dependencies against `sprintdb serve`, on a
// partitioned schema. It installs them in a temporary folder. Python's client is tested only if `python3` can import it.

import assert from 'node:assert/strict';
import { execFile, spawnSync } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, test } from 'node:test';
import { promisify } from 'node:util';
import { createClient } from '@libsql/client/web';
import { BANK, startServer } from '../server/support.js';
import { temporaryFolder } from '../support/temporary-folder.js';

const PACKAGES = [
  '@libsql/client@0.18',
  'drizzle-kit@0.31',
  'drizzle-orm@0.45',
  'prisma@7',
  '@prisma/client@7',
  '@prisma/adapter-libsql@7',
];

const project = temporaryFolder();
const env = {
  ...process.env,
  CHECKPOINT_DISABLE: '1',
  // Generating a client needs no schema engine. Naming one keeps Prisma from downloading it.
  PRISMA_SCHEMA_ENGINE_BINARY: process.execPath,
  NO_COLOR: '1',
};

async function run(cwd, command, ...args) {
  const { stdout, stderr } = await promisify(execFile)(command, args, { cwd, env, timeout: 300_000 });
  return stdout + stderr;
}

/** A server with a token, and a folder in the project. */
async function setUp(t, name) {
  const cwd = join(project, name);
  mkdirSync(cwd);
  writeFileSync(join(cwd, 'procedures.js'), PROCEDURES);
  const args = ['--data', 'data', '--shards', '3', '--procedures', 'procedures.js'];
  const { url } = await startServer(t, args, { cwd, env: { SPRINTDB_CLIENT_TOKEN: 'secret' } });
  const client = createClient({ url, authToken: 'secret' });
  const write = (file, text) => writeFileSync(join(cwd, file), text);
  const rows = async (sql) => (await client.execute(sql)).rows.map((row) => Array.from(row));
  const isPartitioned = async (table) => (await rows(`EXPLAIN SELECT * FROM ${table}`))[0][1] === '0, 1, 2';
  const npx = (...words) => run(cwd, join(project, 'node_modules/.bin', words[0]), ...words.slice(1));
  return { cwd, url, client, write, rows, isPartitioned, npx };
}

const PROCEDURES = `
  import { procedure } from ${JSON.stringify(import.meta.resolve('sprintdb'))};
  export const balance = procedure({
    key: ({ id }) => id,
    run: (shard, { id }) => shard.get('SELECT balance FROM account WHERE id = ?', [id]),
  });`;

const drizzleSchema = ({ title = "text('title')", more = '' } = {}) => `
  import { index, integer, sqliteTable, text } from 'drizzle-orm/sqlite-core';
  export const users = sqliteTable('users', {
    id: integer('id').primaryKey({ autoIncrement: true }),
    email: text('email').notNull().unique(),
    ${more}
  });
  export const posts = sqliteTable('posts', {
    id: integer('id').primaryKey(),
    author: integer('author').notNull().references(() => users.id, { onDelete: 'cascade' }),
    title: ${title},
  }, (table) => [index('posts_author').on(table.author)]);`;

const PLACE_AND_FILL = `
  PARTITION TABLE users ON (id); PARTITION TABLE posts ON (author);
  INSERT INTO users (id, email) VALUES (1, 'a'), (2, 'b'), (3, 'c');
  INSERT INTO posts VALUES (1, 1, 'one'), (2, 2, 'two'), (3, 3, 'three')`;

async function setUpDrizzle(t, name) {
  const parts = await setUp(t, name);
  const config = {
    dialect: 'turso',
    schema: './schema.js',
    out: './out',
    dbCredentials: { url: parts.url, authToken: 'secret' },
  };
  parts.write('drizzle.config.json', JSON.stringify(config));
  parts.write('schema.js', drizzleSchema());
  const checkData = async () => {
    assert.deepEqual(await parts.rows('SELECT email, title FROM users JOIN posts ON author = users.id ORDER BY 1'), [
      ['a', 'one'],
      ['b', 'two'],
      ['c', 'three'],
    ]);
    assert.deepEqual([await parts.isPartitioned('users'), await parts.isPartitioned('posts')], [true, true]);
    assert.deepEqual(await parts.rows('PRAGMA integrity_check'), [['ok']]);
  };
  return { ...parts, checkData, kit: (...words) => parts.npx('drizzle-kit', ...words) };
}

before(async () => {
  writeFileSync(join(project, 'package.json'), '{ "type": "module" }');
  await run(project, 'npm', 'install', '--ignore-scripts', '--no-audit', ...PACKAGES);
});

const CHANGES = [
  { more: "age: integer('age').notNull().default(1)," },
  { more: "age: integer('age').notNull().default(1),", title: "text('title').notNull().default('none')" },
  { title: "text('title').notNull().default('none')" },
];

test('drizzle-kit pushes a schema, finds nothing more to change, pushes changes, and pulls them', async (t) => {
  const { cwd, client, write, kit, checkData, rows } = await setUpDrizzle(t, 'push');
  assert.match(await kit('push'), /Changes applied/);
  await client.executeMultiple(PLACE_AND_FILL);
  assert.match(await kit('push'), /No changes detected/);
  for (const change of CHANGES) {
    write('schema.js', drizzleSchema(change));
    assert.match(await kit('push', '--force'), /Changes applied/);
    assert.match(await kit('push'), /No changes detected/);
    await checkData();
  }
  assert.deepEqual(await rows(`SELECT "notnull" FROM pragma_table_info('posts') WHERE name = 'title'`), [[1]]);
  await kit('pull');
  const pulled = readFileSync(join(cwd, 'out/schema.ts'), 'utf8');
  assert.deepEqual([...pulled.matchAll(/sqliteTable\("(\w+)"/g)].map(([, name]) => name).sort(), ['posts', 'users']);
  assert.match(pulled, /references\(\(\) => users\.id, \{ onDelete: "cascade" \}/);
});

test('drizzle-kit migrates a partitioned schema, once', async (t) => {
  const { client, write, kit, checkData, rows } = await setUpDrizzle(t, 'migrate');
  await kit('generate');
  assert.match(await kit('migrate'), /applied successfully/);
  await client.executeMultiple(PLACE_AND_FILL);
  for (const change of CHANGES) {
    write('schema.js', drizzleSchema(change));
    await kit('generate');
  }
  for (let time = 0; time < 2; time++) assert.match(await kit('migrate'), /applied successfully/);
  assert.deepEqual(await rows('SELECT count(*) FROM __drizzle_migrations'), [[1 + CHANGES.length]]);
  await checkData();
  assert.match(await kit('push'), /No changes detected/);
});

test("Prisma's libSQL adapter runs queries and transactions", async (t) => {
  const { cwd, url, client, write, npx } = await setUp(t, 'prisma');
  await client.executeMultiple(`
    CREATE TABLE User (id INTEGER PRIMARY KEY AUTOINCREMENT, email TEXT NOT NULL UNIQUE, balance BIGINT NOT NULL,
      joined DATETIME NOT NULL, active BOOLEAN NOT NULL, score REAL, photo BLOB);
    CREATE TABLE Post (id INTEGER PRIMARY KEY AUTOINCREMENT, title TEXT NOT NULL,
      authorId INTEGER NOT NULL REFERENCES User ON DELETE CASCADE);
    PARTITION TABLE User ON (id); PARTITION TABLE Post ON (authorId)`);
  write(
    'schema.prisma',
    `
    generator client {
      provider = "prisma-client-js"
      output = "./client"
    }
    datasource db {
      provider = "sqlite"
    }
    model User {
      id Int @id @default(autoincrement())
      email String @unique
      balance BigInt
      joined DateTime @default(now())
      active Boolean @default(true)
      score Float?
      photo Bytes?
      posts Post[]
    }
    model Post {
      id Int @id @default(autoincrement())
      title String
      authorId Int
      author User @relation(fields: [authorId], references: [id], onDelete: Cascade)
    }`,
  );
  await npx('prisma', 'generate');
  write(
    'main.js',
    `
    import assert from 'node:assert/strict';
    import { PrismaLibSql } from '@prisma/adapter-libsql';
    import { PrismaClient } from './client/index.js';

    const prisma = new PrismaClient({ adapter: new PrismaLibSql({ url: '${url}', authToken: 'secret', intMode: 'bigint' }) });
    const fields = { email: 'a', balance: 2n ** 60n + 1n, joined: new Date(1e12), active: false, score: 2, photo: Uint8Array.of(1) };
    const ada = await prisma.user.create({ data: { ...fields, posts: { create: [{ title: 'x' }, { title: 'y' }] } } });
    assert.deepEqual(await prisma.user.findUnique({ where: { email: 'a' } }), { id: ada.id, ...fields });
    await prisma.user.createMany({ data: ['b', 'c', 'd'].map((email) => ({ email, balance: 10 })) });
    await assert.rejects(prisma.user.create({ data: { email: 'b', balance: 0 } }), /UNIQUE constraint failed: User.email/);
    const add = (db, email, increment) => db.user.update({ where: { email }, data: { balance: { increment } } });
    await prisma.$transaction([add(prisma, 'b', -3), add(prisma, 'c', 3)]);
    await assert.rejects(prisma.$transaction((tx) => add(tx, 'b', 100).then(() => assert.fail('undo'))), /undo/);
    await prisma.user.upsert({ where: { email: 'd' }, update: { balance: 1 }, create: { email: 'd', balance: 2 } });
    const page = await prisma.user.findMany({ orderBy: { balance: 'asc' }, skip: 1, take: 3, include: { posts: true } });
    assert.deepEqual(page.map(({ balance, posts }) => [balance, posts.length]), [[7n, 0], [13n, 0], [fields.balance, 2]]);
    assert.deepEqual(await prisma.post.groupBy({ by: 'authorId', _count: true }), [{ authorId: ada.id, _count: 2 }]);
    await prisma.user.delete({ where: { id: ada.id } });
    console.log(await prisma.user.count(), await prisma.post.count());`,
  );
  assert.equal(await run(cwd, process.execPath, 'main.js'), '3 0\n');
});

test("libSQL's Rust library, through its binding for Node", async (t) => {
  const { cwd, url, write, isPartitioned } = await setUp(t, 'rust');
  write(
    'main.js',
    `
    import assert from 'node:assert/strict';
    import Database from 'libsql';

    const db = new Database('${url}', { authToken: 'secret' });
    db.exec('CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER, photo BLOB)');
    db.exec("SELECT sprintdb('PARTITION TABLE account ON (id)')");
    // This client closes its stream after each run of a statement that it prepared outside a transaction.
    const insert = (row) => db.prepare('INSERT INTO account VALUES (?, ?, ?)').run(row);
    assert.equal(insert([1, 100, Buffer.of(7)]).lastInsertRowid, 1);
    db.transaction(() => [2, 3].map((id) => insert([id, 100, null])))();
    assert.throws(db.transaction(() => [4, 1].map((id) => insert([id, 100, null]))), /UNIQUE constraint failed/);
    assert.deepEqual([...Buffer.from(db.prepare('SELECT photo FROM account WHERE id = 1').get().photo)], [7]);
    assert.equal(db.prepare("SELECT sprintdb('CALL balance(?)')").get(['{"id": 2}']).result, '{"balance":100}');
    console.log(JSON.stringify(db.prepare('SELECT sum(balance) AS total FROM account').all()));`,
  );
  assert.equal(await run(cwd, process.execPath, 'main.js'), '[{"total":300}]\n');
  assert.ok(await isPartitioned('account'));
});

const lacksPython = spawnSync('python3', ['-c', 'import libsql']).status !== 0 && 'It needs "pip install libsql".';

test("Python's libsql", { skip: lacksPython }, async (t) => {
  const { cwd, url, client } = await setUp(t, 'python');
  await client.executeMultiple(BANK);
  const program = `
import libsql
db = libsql.connect("${url}", auth_token="secret")
db.execute("UPDATE account SET balance = balance - ? WHERE id = ?", (5, 1))
db.execute("UPDATE account SET balance = balance + ? WHERE id = ?", (5, 2))
db.commit()
db.execute("DELETE FROM account")
db.rollback()
print(db.execute("SELECT balance FROM account ORDER BY id").fetchall())`;
  assert.equal(await run(cwd, 'python3', '-c', program), '[(95,), (105,), (100,), (100,)]\n');
});
