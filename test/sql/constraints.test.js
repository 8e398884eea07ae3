import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { test } from 'node:test';
import { procedure } from '#src/client/index.js';
import { openWith, rowsOf, stepsOf, Twins } from './twins.js';

const ALL = (...tables) => tables.map((table) => `SELECT * FROM ${table}`).join('; ');

test('unique columns of a partitioned table behave as in SQLite', async (t) => {
  const twins = await Twins.open(
    t,
    `CREATE TABLE users (id INTEGER PRIMARY KEY, email TEXT COLLATE nocase UNIQUE, nick TEXT, gone INT, n INT DEFAULT 0);
     INSERT INTO users (id, email, nick) VALUES (1, 'a', 'Al'), (2, 'b', 'Bo'), (3, NULL, NULL), (4, NULL, 'Di');
     PARTITION TABLE users ON (id);
     CREATE UNIQUE INDEX live_nick ON users (lower(nick)) WHERE gone IS NULL;`,
  );
  await twins.agree(`
    /* fails: users.email */ INSERT INTO users (id, email) VALUES (5, 'A');
    /* fails: users.email */ INSERT INTO users (id, email) VALUES (7, 'A');
    /* fails: users.email */ INSERT INTO users (id, email) VALUES (5, 'x'), (6, 'X');
    /* fails: live_nick */ INSERT INTO users (id, email, nick) VALUES (5, 'x', 'AL');
    INSERT INTO users (id, email, nick, gone) VALUES (5, 'x', 'AL', 1);
    /* fails: live_nick */ UPDATE users SET gone = NULL WHERE id = 5;
    INSERT OR IGNORE INTO users (id, email) VALUES (6, 'b'), (7, 'y'), (8, 'Y');
    INSERT INTO users (id, email) VALUES (9, 'B') ON CONFLICT (email) DO UPDATE SET n = n + 1 RETURNING id, n;
    REPLACE INTO users (id, email, nick) VALUES (10, 'a', 'bo');
    INSERT INTO users (id, email) VALUES (11, 'b');
    /* fails: users.email */ UPDATE users SET email = 'same';
    /* fails: users.email */ INSERT OR FAIL INTO users (id, email) VALUES (12, 'kept'), (13, 'x'), (14, 'lost');
    UPDATE users SET id = id + 100 WHERE id = 11;
    DELETE FROM users WHERE id = 7;
    UPDATE users SET email = 'y' WHERE id = 3;
    ${ALL('users')}`);
  await twins.exec('ALTER TABLE users RENAME TO people; ALTER TABLE people RENAME email TO mail; DROP INDEX live_nick');
  await twins.agree(`/* fails: people.mail */ INSERT INTO people (id, mail) VALUES (20, 'b')`);
  await twins.exec('PARTITION TABLE people ON (nick)');
  await twins.agree(
    `/* fails: people.mail */ INSERT INTO people (id, mail, nick) VALUES (20, 'b', 'z'); ${ALL('people')}`,
  );
});

test('an update of the identity of a row keeps the constraints on its other columns', async (t) => {
  const twins = await Twins.open(
    t,
    `CREATE TABLE owner (id INTEGER PRIMARY KEY, code UNIQUE); PARTITION TABLE owner ON (id);
     CREATE TABLE item (k, n, tag UNIQUE, code REFERENCES owner (code), PRIMARY KEY (k, n)) WITHOUT ROWID;
     CREATE TABLE note (id INTEGER PRIMARY KEY, code REFERENCES owner (code));
     PARTITION TABLE item ON (k); PARTITION TABLE note ON (id);
     INSERT INTO owner VALUES (1, 'a'), (2, 'b'); INSERT INTO item VALUES (1, 1, 'x', 'b'); INSERT INTO note VALUES (1, 'b')`,
  );
  // Some of the new ids belong on the shard of the old one, and some do not.
  for (const id of [3, 4, 5, 6, 66]) {
    await twins.agree(`
      UPDATE note SET id = ${id} WHERE id = 1; UPDATE note SET id = 1 WHERE id = ${id};
      UPDATE owner SET id = ${id} WHERE id = 2; UPDATE owner SET id = 2 WHERE id = ${id};
      UPDATE item SET n = ${id} WHERE k = 1`);
  }
  await twins.agree(`${ALL('owner', 'item', 'note')}; PRAGMA integrity_check`);
});

test('a cascade can lead to a parent of the written table, and on from there', async (t) => {
  const twins = await Twins.open(
    t,
    `CREATE TABLE site (id INTEGER PRIMARY KEY);
     CREATE TABLE team (id INTEGER PRIMARY KEY, boss REFERENCES person ON DELETE CASCADE, site REFERENCES site);
     CREATE TABLE person (id INTEGER PRIMARY KEY, team REFERENCES team ON DELETE SET NULL);
     PARTITION TABLE team ON (id); PARTITION TABLE person ON (id); INSERT INTO site VALUES (1);
     INSERT INTO person VALUES (1, NULL); INSERT INTO team VALUES (2, 1, 1); INSERT INTO person VALUES (3, 2)`,
  );
  await twins.agree(`DELETE FROM person WHERE id = 1; ${ALL('team', 'person')}`);
});

test('a REPLACE in a replicated table meets RESTRICT in the order of the statement', async (t) => {
  const twins = await Twins.open(
    t,
    `CREATE TABLE code (id INTEGER PRIMARY KEY, name TEXT UNIQUE);
     CREATE TABLE part (id INTEGER PRIMARY KEY, code TEXT REFERENCES code (name) ON DELETE RESTRICT ON UPDATE SET NULL);
     CREATE TABLE sale (part REFERENCES part ON DELETE RESTRICT DEFERRABLE INITIALLY DEFERRED);
     REPLICATE TABLE code; REPLICATE TABLE part;
     INSERT INTO code VALUES (1, 'a'), (2, 'b'); INSERT INTO part VALUES (1, 'a')`,
  );
  await twins.agree(`UPDATE OR REPLACE code SET name = 'c'; ${ALL('code', 'part')}`);
});

test('duplicates refuse a new unique index, which names the value wherever its rows are', async (t) => {
  for (const other of [2, 4]) {
    const db = await openWith(
      t,
      `CREATE TABLE t (id INTEGER PRIMARY KEY, v); PARTITION TABLE t ON (id); INSERT INTO t VALUES (1, 'it''s'), (${other}, 'it''s')`,
    );
    await assert.rejects(db.exec('CREATE UNIQUE INDEX one ON t (v)'), {
      code: 'SQLITE_CONSTRAINT_UNIQUE',
      message: "UNIQUE constraint failed: t.v (more than one row has 'it''s')",
    });
    await db.exec("INSERT INTO t VALUES (9, 'it''s')");
  }
});

for (const placements of [
  'PARTITION TABLE team ON (id); PARTITION TABLE member ON (id); PARTITION TABLE note ON (id)',
  'PARTITION TABLE member ON (boss); REPLICATE TABLE note',
  'PARTITION TABLE team ON (name)',
]) {
  test(`foreign keys act as in SQLite after ${placements}`, async (t) => {
    const twins = await Twins.open(
      t,
      `CREATE TABLE team (id INTEGER PRIMARY KEY, code TEXT UNIQUE, name TEXT);
       CREATE TABLE member (
         id INTEGER PRIMARY KEY, team TEXT REFERENCES team (code) ON DELETE CASCADE ON UPDATE CASCADE,
         boss INT REFERENCES member ON DELETE SET NULL
       );
       CREATE TABLE note (id INTEGER PRIMARY KEY, member TEXT REFERENCES member, team INT REFERENCES team ON DELETE RESTRICT);
       ${placements};
       INSERT INTO team VALUES (1, 'a', 'x'), (2, 'b', 'y'), (3, 'c', 'z');
       INSERT INTO member VALUES (1, 'a', 2), (2, 'b', NULL), (3, 'a', 1), (4, 'b', 3), (5, 'c', 5);
       INSERT INTO note VALUES (1, '02', NULL), (2, NULL, 3);`,
    );
    await twins.agree(`
      /* fails: FOREIGN KEY */ INSERT INTO member VALUES (6, 'none', NULL);
      /* fails: FOREIGN KEY */ UPDATE member SET boss = 9 WHERE id = 1;
      /* fails: FOREIGN KEY */ DELETE FROM team WHERE id = 2;
      /* fails: FOREIGN KEY */ DELETE FROM team WHERE id = 3;
      UPDATE team SET code = 'd' WHERE id = 1;
      ${ALL('member')};
      DELETE FROM team WHERE code = 'd';
      ${ALL('team', 'member', 'note')};
      PRAGMA foreign_key_list(member);
      /* fails: FOREIGN KEY */ DROP TABLE member;
      DROP TABLE note;
      DROP TABLE team;
      ${ALL('member')}`);
  });
}

test('a deferred foreign key across shards is checked at commit, as far as savepoints have kept it', async (t) => {
  const db = await openWith(
    t,
    `CREATE TABLE p (id INTEGER PRIMARY KEY);
     CREATE TABLE c (id INTEGER PRIMARY KEY, p REFERENCES p DEFERRABLE INITIALLY DEFERRED);
     PARTITION TABLE p ON (id); PARTITION TABLE c ON (id);`,
  );
  const commit = (script) => db.transaction((tx) => tx.exec(script));
  const violation = { code: 'SQLITE_CONSTRAINT_FOREIGNKEY' };
  await commit('INSERT INTO c VALUES (1, 2); INSERT INTO p VALUES (2)');
  await commit('DELETE FROM p; INSERT INTO p VALUES (2)');
  await commit('SAVEPOINT s; INSERT INTO c VALUES (2, 9); ROLLBACK TO s');
  await assert.rejects(db.query('INSERT INTO c VALUES (2, 9)'), violation);
  await assert.rejects(commit('DELETE FROM p; SAVEPOINT s; DELETE FROM c; ROLLBACK TO s'), violation);
  await assert.rejects(commit('INSERT INTO c VALUES (2, 9); SAVEPOINT s; DROP TABLE c; ROLLBACK TO s'), violation);
  await assert.rejects(commit('DELETE FROM p; ALTER TABLE c RENAME TO d'), { code: 'UNSUPPORTED' });
  assert.deepEqual(await rowsOf(db, 'SELECT * FROM c JOIN p ON p.id = c.p'), [[1, 2, 2]]);
});

test('no orphan commits when a violated deferred foreign key ceases to span shards', async (t) => {
  const db = await openWith(
    t,
    `CREATE TABLE p (id INTEGER PRIMARY KEY); CREATE TABLE c (k, p REFERENCES p DEFERRABLE INITIALLY DEFERRED);
     PARTITION TABLE p ON (id); PARTITION TABLE c ON (k);`,
  );
  const commit = (...steps) => db.transaction((tx) => tx.exec(['INSERT INTO c VALUES (1, 9)', ...steps].join(';')));
  const swap = 'INSERT INTO c VALUES (1, 12); DELETE FROM c WHERE k = 1 AND p = 9';
  for (const change of ['PARTITION TABLE c ON (p)', 'REPLICATE TABLE p']) {
    for (const then of ['', 'ALTER TABLE c ADD n', 'PARTITION TABLE c ON (k); PARTITION TABLE p ON (id)'])
      await assert.rejects(commit(change, swap, then), /FOREIGN KEY/i, `${change}; ${then}`);
  }
  await commit('REPLICATE TABLE p', swap, 'INSERT INTO p VALUES (12)');
  assert.deepEqual(await rowsOf(db, 'SELECT * FROM c'), [[1, 12]]);
});

test('a procedure can catch a violation, upsert and cascade across shards', async (t) => {
  const key = ({ tenant }) => tenant;
  const procedures = {
    join: procedure({
      key,
      run(shard, { tenant, email }) {
        try {
          shard.run('INSERT INTO users (id, tenant, email) VALUES (?, ?, ?)', [randomUUID(), tenant, email]);
        } catch (error) {
          return error.message;
        }
        return shard.get('SELECT count(*) AS n FROM users WHERE tenant = ?', [tenant]).n;
      },
    }),
    visit: procedure({
      key,
      run: (shard, { tenant, email }) =>
        shard.get(
          'INSERT INTO users (id, tenant, email) VALUES (?, ?, ?) ON CONFLICT (email) DO UPDATE SET n = n + 1 RETURNING tenant, n',
          [randomUUID(), tenant, email],
        ),
    }),
    leave: procedure({
      key,
      run(shard, { tenant, fails }) {
        const { changes } = shard.run('DELETE FROM users WHERE tenant = ?', [tenant]);
        if (fails) throw Object.assign(new Error('no'), { changes });
        return changes;
      },
    }),
  };
  const db = await openWith(
    t,
    `CREATE TABLE users (id TEXT PRIMARY KEY, tenant INT, email TEXT UNIQUE, n INT DEFAULT 0);
     CREATE TABLE likes (tenant INT, email REFERENCES users (email) ON DELETE CASCADE);
     PARTITION TABLE users ON (tenant); PARTITION TABLE likes ON (tenant);`,
    { procedures },
  );
  const taken = 'UNIQUE constraint failed: users.email';
  assert.equal(await db.call('join', { tenant: 1, email: 'a' }), 1);
  for (const tenant of [1, 2, 4]) assert.equal(await db.call('join', { tenant, email: 'a' }), taken);
  const calls = [2, 3].map((tenant) => ['join', { tenant, email: 'b' }]);
  assert.deepEqual(await db.callAll(calls), [1, taken]);
  assert.deepEqual(await db.call('visit', { tenant: 3, email: 'a' }), { tenant: 1, n: 1 });
  await db.exec("INSERT INTO likes VALUES (2, 'a'), (3, 'a'), (3, 'b')");
  await assert.rejects(db.call('leave', { tenant: 1, fails: true }), (error) => error.cause.changes === 1);
  assert.equal(await db.call('leave', { tenant: 1 }), 1);
  assert.deepEqual(await rowsOf(db, 'SELECT * FROM likes'), [[3, 'b']]);
  assert.equal(await db.call('join', { tenant: 2, email: 'a' }), 2);
});

/** Runs statements, and returns each one's result or the message of its error. */
const script = procedure({
  key: ([key]) => key,
  run: (shard, [, ...statements]) =>
    statements.map((sql) => {
      try {
        return sql.startsWith('SELECT') ? Object.values(shard.get(sql)) : Object.values(shard.run(sql));
      } catch (error) {
        return error.message;
      }
    }),
});

test('a procedure meets a missing parent at once, wherever the child is and whatever adds the parent later', async (t) => {
  const db = await openWith(
    t,
    `CREATE TABLE p (id INTEGER PRIMARY KEY, n); CREATE TABLE c (k, p REFERENCES p); CREATE TABLE single (p REFERENCES p);
     PARTITION TABLE p ON (id); PARTITION TABLE c ON (k)`,
    { procedures: { script } },
  );
  const violation = 'FOREIGN KEY constraint failed';
  for (const [key, tail] of ['', 'ON CONFLICT DO NOTHING', 'ON CONFLICT DO UPDATE SET n = 1'].entries()) {
    const statements = [`INSERT INTO c VALUES (${key}, ${key})`, `INSERT INTO p VALUES (${key}, 0) ${tail}`];
    assert.deepEqual(await db.call('script', [key, ...statements]), [violation, [1, key]], tail);
  }
  for (const key of [0, 1, 2]) {
    const results = await db.call('script', [key, 'INSERT INTO single VALUES (1)', 'INSERT INTO single VALUES (9)']);
    assert.deepEqual(results, [[1, key + 1], violation]);
  }
});

test('a procedure that runs in the client counts rowids and changes as on its shard', async (t) => {
  const counts = 'SELECT last_insert_rowid(), changes(), total_changes()';
  const statements = [
    counts,
    'INSERT INTO a VALUES (7, 1)',
    'INSERT INTO b VALUES (7, 1)',
    'INSERT INTO a VALUES (7, 2) ON CONFLICT DO UPDATE SET n = 2',
    'INSERT INTO v VALUES (8) RETURNING 1',
    counts,
    'INSERT INTO log VALUES (last_insert_rowid())',
    'UPDATE b SET n = 3',
    counts,
  ];
  const db = await openWith(
    t,
    `CREATE TABLE a (id INTEGER PRIMARY KEY, n); CREATE TABLE b (id INTEGER PRIMARY KEY, n); CREATE TABLE log (id INTEGER PRIMARY KEY);
     CREATE VIEW v AS SELECT id FROM b; CREATE TRIGGER vi INSTEAD OF INSERT ON v BEGIN INSERT INTO b VALUES (new.id, 0); END;
     CREATE TABLE u (k, e UNIQUE); PARTITION TABLE u ON (k); INSERT INTO u VALUES (1, 'taken')`,
    { procedures: { script } },
  );
  const onShard = await db.call('script', [0, ...statements]);
  await db.exec('DELETE FROM a; DELETE FROM b; DELETE FROM log');
  const inClient = await db.call('script', [0, ...statements, "INSERT INTO u VALUES (0, 'taken')"]);
  assert.deepEqual(inClient, [...onShard, 'UNIQUE constraint failed: u.e']);
});

test('a procedure that runs in the client ends at its deadline, whatever it catches', async (t) => {
  const insist = procedure({
    key: () => 0,
    run(shard) {
      for (;;) {
        try {
          return shard.run("INSERT INTO u VALUES (0, 'taken')");
        } catch (error) {
          if (!error.code) throw error;
        }
      }
    },
  });
  const schema = "CREATE TABLE u (k, e UNIQUE); PARTITION TABLE u ON (k); INSERT INTO u VALUES (1, 'taken')";
  const db = await openWith(t, schema, { procedures: { insist } });
  await assert.rejects(db.call('insist', undefined, { timeoutMs: 500 }), { code: 'TIMEOUT' });
});

test('a value that an open transaction has freed or taken waits for its end, on the same shard too', async (t) => {
  const db = await openWith(
    t,
    "CREATE TABLE t (id INTEGER PRIMARY KEY, v UNIQUE); PARTITION TABLE t ON (id); INSERT INTO t VALUES (1, 'old')",
  );
  const tx = await db.begin();
  await tx.query("UPDATE t SET v = 'new' WHERE id = 1");
  const insert = (id, value) => db.query('INSERT INTO t VALUES (?, ?)', [id, value]).catch(({ code }) => code);
  const racing = [insert(4, 'old'), insert(2, 'old'), insert(7, 'new')];
  await insert(10, 'other');
  await tx.rollback();
  const [sameShard, otherShard, freed] = await Promise.all(racing);
  assert.deepEqual([sameShard, otherShard, freed.changes], ['SQLITE_CONSTRAINT_UNIQUE', 'SQLITE_CONSTRAINT_UNIQUE', 1]);
});

test('EXPLAIN shows the steps of constraints, and none for a write that touches none', async (t) => {
  const db = await openWith(
    t,
    'CREATE TABLE t (id INTEGER PRIMARY KEY, v UNIQUE, up REFERENCES t, n); PARTITION TABLE t ON (id)',
  );
  assert.deepEqual(await stepsOf(db, 'UPDATE t SET n = 1 WHERE id = 1'), ['run 1']);
  const steps = await stepsOf(db, 'INSERT INTO t VALUES (1, 2, 3, 4)');
  assert.deepEqual(steps, ['run 1', 'index one', 'check one', 'or client']);
});

test('a row that is named by a unique column is found through its entry, and only where the index says so', async (t) => {
  const twins = await Twins.open(
    t,
    `CREATE TABLE u (id INTEGER PRIMARY KEY, tenant, email TEXT UNIQUE, code INT, nick TEXT, gone INT, UNIQUE (code, nick));
     CREATE UNIQUE INDEX live ON u (lower(nick)) WHERE gone IS NULL;
     CREATE TABLE o (tenant, n); PARTITION TABLE u ON (tenant); PARTITION TABLE o ON (tenant);
     INSERT INTO u VALUES (1, 1, 'a', 1, 'Al', NULL), (2, 2, 'A', 1, 'AL', 1), (3, NULL, '5', 2, 'Cy', NULL), (4, 3.5, '05', 2, 'cy', 1);
     INSERT INTO o VALUES (1, 10), (1, 11), (2, 12)`,
    { shards: 5 },
  );
  const throughEntry = [
    ['SELECT ?, u.* FROM u WHERE email = ? AND id > ?', [7, 'A', 0]],
    ['SELECT :id, count(*) FROM u WHERE (:mail = u.email)', { id: 1, mail: 'none' }],
    ["SELECT * FROM u WHERE email = '5'"],
    ["SELECT * FROM u WHERE nick = 'cy' AND code = 2"],
    [`SELECT * FROM u AS x WHERE LOWER(x."nick") = lower('CY') AND x.gone IS NULL`],
    ["SELECT n FROM (SELECT * FROM u WHERE email = 'a') JOIN o USING (tenant)"],
    ["UPDATE u SET code = 9 WHERE email = '05' RETURNING id"],
  ];
  for (const [sql, params] of throughEntry) {
    const [first, second] = await stepsOf(twins.db, sql, params);
    assert.match(`${first}; ${second}`, /^look up \d; run one$/, sql);
  }
  await twins.agree(...throughEntry);
  await twins.agree(`
    SELECT * FROM u WHERE email = 'a' COLLATE nocase;
    SELECT * FROM u WHERE email = 5;
    SELECT * FROM u WHERE email = CAST(5 AS INT);
    SELECT * FROM u WHERE code = '2' AND nick = 'Cy';
    SELECT * FROM u WHERE lower(nick) = 'al';
    SELECT * FROM u WHERE email = 'a' OR email = 'A';
    SELECT * FROM o LEFT JOIN u USING (tenant) WHERE email = 'A';
    SELECT * FROM u WHERE id = 1; SELECT * FROM u WHERE id = 4; SELECT * FROM u WHERE id = 9;
    UPDATE u SET tenant = 4 WHERE email = 'a'; DELETE FROM u WHERE email = 'a'; SELECT * FROM u`);
});

test('a trigger that updates its own row by a unique column stays on the shard of that row', async (t) => {
  const twins = await Twins.open(
    t,
    `CREATE TABLE t (id INTEGER PRIMARY KEY, tenant, uid TEXT UNIQUE, v, stamp INT DEFAULT 0);
     CREATE TRIGGER by_id AFTER UPDATE OF v ON t BEGIN UPDATE t SET stamp = stamp + 1 WHERE id = new.id; END;
     CREATE TRIGGER by_uid AFTER UPDATE OF v ON t BEGIN UPDATE t SET stamp = stamp + 10 WHERE uid = old.uid; END;
     CREATE TRIGGER rival BEFORE INSERT ON t BEGIN UPDATE t SET uid = NULL WHERE uid = new.uid; END;
     PARTITION TABLE t ON (tenant); INSERT INTO t (id, tenant, uid) VALUES (1, 1, 'a'), (2, 2, 'b'), (3, 3, 'a')`,
  );
  assert.deepEqual(await stepsOf(twins.db, 'UPDATE t SET v = 1 WHERE tenant = 2'), ['run 2']);
  await twins.agree('UPDATE t SET v = 1 WHERE tenant = 2; UPDATE t SET v = 2; SELECT * FROM t');
});
