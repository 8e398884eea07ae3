import assert from 'node:assert/strict';
import { test } from 'node:test';
import { formatted } from '#src/tools/transfer/formats.js';
import { fileOf, importInto, openEmpty, rowsOf } from './support.js';

test('raw CSV imports back unchanged', async (t) => {
  const db = await openEmpty(t);
  for (const [columns, values] of [
    ['a TEXT NOT NULL', "(''), (' '), ('x'), (char(10)), (char(26)), ('')"],
    ['a TEXT, b TEXT', "('', NULL), (NULL, ''), ('', ''), (' ', ' '), ('a;b', char(34))"],
    ['a BLOB, b INTEGER', "(x'00ff', 1), (x'', 2), (NULL, 3), ('text', NULL), ('xyz', 9223372036854775807)"],
    ['a REAL', '(1152921504606846976.0), (-1e20), (0.1 + 0.2), (5e-324), (2.0)'],
  ]) {
    await db.exec(`CREATE TABLE t (${columns}); CREATE TABLE copy (${columns}); INSERT INTO t VALUES ${values}`);
    const result = await db.query('SELECT * FROM t', undefined, { rowMode: 'array' });
    await importInto(db, fileOf(formatted(result, 'raw-csv')), { table: 'copy' });
    assert.deepEqual(await rowsOf(db, 'SELECT * FROM copy'), result.rows);
    await db.exec('DROP TABLE t; DROP TABLE copy');
  }
});

test('a large REAL does not read as another integer', () => {
  const result = { columns: ['a'], rows: [[2 ** 60], [2n ** 60n], [2 ** 53 - 1], [-Infinity]] };
  assert.equal(
    formatted(result, 'raw-csv'),
    'a\n1.152921504606847e+18\n1152921504606846976\n9007199254740991\n-9e999\n',
  );
});
