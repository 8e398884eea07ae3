import assert from 'node:assert/strict';
import { test } from 'node:test';
import { runScript } from '#src/tools/shell/input.js';
import { JsonDocument, Printer } from '#src/tools/shell/printer.js';
import { Shell } from '#src/tools/shell/shell.js';
import { formatted } from '#src/tools/transfer/formats.js';
import { openEmpty } from './support.js';

test('a long result is printed a page at a time, under one heading', async (t) => {
  const db = await openEmpty(t, 2);
  const sql = `WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 9) SELECT i, hex(zeroblob(150000)) AS text FROM n;`;
  const result = await db.query(sql, [], { rowMode: 'array' });
  for (const format of ['table', 'json', 'csv']) {
    const pieces = [];
    await runScript(new Shell(db, new Printer((text) => void pieces.push(text), format), {}), [sql]);
    assert.ok(pieces.join('') === formatted(result, format), format);
    assert.ok(pieces.every(({ length }) => length < 1_500_000));
  }
  const document = new JsonDocument();
  await runScript(new Shell(db, document, {}), [`BEGIN; ${sql} SELECT 1 WHERE 0; COMMIT;`]);
  let json = '';
  await document.writeTo((text) => (json += text));
  assert.deepEqual(JSON.parse(json), [(await db.query(sql)).rows, []]);
});
