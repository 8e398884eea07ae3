import assert from 'node:assert/strict';
import { test } from 'node:test';
import { createClient } from '@libsql/client/web';
import { BANK, serverFor } from './support.js';

const SCHEMA = `${BANK}
  CREATE TABLE card (id INTEGER PRIMARY KEY AUTOINCREMENT, account REFERENCES account ON DELETE CASCADE, /* a */ "Pin" TEXT, spare);
  CREATE TABLE use (card REFERENCES card ON DELETE CASCADE, note UNIQUE ON CONFLICT REPLACE);
  CREATE UNIQUE INDEX pins ON card (pin);
  CREATE VIEW cards AS SELECT * FROM card;
  CREATE TRIGGER used AFTER INSERT ON card BEGIN INSERT INTO use VALUES (new.id, new.pin); END;
  INSERT INTO card VALUES (1, 1, '1', 9), (2, 2, '01', NULL), (3, 3, 'c', NULL), (50, 3, 'd', NULL);
  DELETE FROM card WHERE id = 50;
  UPDATE use SET rowid = 77 WHERE card = 3;`;

for (const placement of ['UNPARTITION TABLE card', 'PARTITION TABLE card ON (account)', 'REPLICATE TABLE card']) {
  test(`ALTER COLUMN changes one definition and nothing else, after ${placement}`, async (t) => {
    const { url, db } = await serverFor(t, { schema: SCHEMA + placement });
    const client = createClient({ url });
    const state = async () => {
      const queries = [
        'SELECT name, sql FROM sqlite_schema ORDER BY 1',
        'SELECT * FROM cards ORDER BY 1',
        'SELECT rowid, * FROM use',
        'EXPLAIN DELETE FROM card',
        'EXPLAIN SELECT * FROM use',
      ];
      return JSON.stringify((await db.batch(queries)).map(({ rows }) => rows));
    };
    const before = await state();
    const tx = await client.transaction();
    for (const [change, error] of [
      ['card ALTER COLUMN spare TO spare NOT NULL', /NOT NULL constraint failed/],
      ['card ALTER COLUMN spare TO spare REFERENCES account', /FOREIGN KEY constraint failed/],
      ['card ALTER COLUMN pin TO pin INTEGER', /UNIQUE constraint failed/],
      ['use ALTER COLUMN note TO note INTEGER UNIQUE ON CONFLICT REPLACE', /UNIQUE constraint failed/],
      ['card ALTER COLUMN pin TO pin TEXT, more', /one definition/],
      ['card ALTER COLUMN pin TO other', /keeps the name/],
      ['card ALTER COLUMN pin TO pin NOT', /syntax error/],
      ['card ALTER COLUMN missing TO missing', /no such column/],
      ['cards ALTER COLUMN pin TO pin', /no such table/],
    ])
      await assert.rejects(tx.execute(`ALTER TABLE ${change}`), error);
    assert.deepEqual(Array.from((await tx.execute('PRAGMA foreign_keys')).rows[0]), [1]);
    await tx.commit();
    await client.execute('ALTER TABLE use ALTER COLUMN note TO note UNIQUE ON CONFLICT REPLACE');
    assert.equal(await state(), before);

    await client.batch(['ALTER TABLE `card` ALTER COLUMN "pin" TO Pin TEXT NOT NULL DEFAULT (\'x,y\') -- end']);
    assert.equal(await state(), before.replace('\\"Pin\\" TEXT', "Pin TEXT NOT NULL DEFAULT ('x,y')"));
    const { rows } = await client.execute('INSERT INTO card (account) VALUES (1) RETURNING id > 50, pin');
    assert.deepEqual(Array.from(rows[0]), [1, 'x,y']);
    await client.execute('DELETE FROM account WHERE id > 1');
    assert.deepEqual((await db.sql`SELECT note FROM use ORDER BY 1`).rows, [{ note: '1' }, { note: 'x,y' }]);
  });
}
