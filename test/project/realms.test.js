import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { ROOT, runProgram } from '../support/examples.js';

const BUILT_IN = String.raw`(?:(?:Range|Type|Syntax)?Error|\w*Array|ArrayBuffer|Promise|Date|Map|Set|RegExp|URL|Sqlite\.\w+)\b`;
const TEST_OF_REALM = new RegExp(String.raw`instanceof ${BUILT_IN}|[!=]== Object\b(?!\.[a-oq-z])`);
const TIMER = /(?<![.\w#])(?:setTimeout|setInterval|setImmediate|queueMicrotask)\(|\bperformance\.now|node:timers/;

/** The files of the library whose text matches. The command line runs in a process of its own. */
function filesThat(matches) {
  return readdirSync(join(ROOT, 'src'), { recursive: true })
    .filter((name) => name.endsWith('.ts') && !name.startsWith('cli'))
    .filter((name) => matches(readFileSync(join(ROOT, 'src', name), 'utf8')));
}

test('only realm.ts tests for a built-in class, and only timers.ts takes timers from Node', () => {
  assert.deepEqual(
    filesThat((text) => TEST_OF_REALM.test(text)),
    ['runtime/realm.ts'],
  );
  assert.deepEqual(
    filesThat((text) => TIMER.test(text) && !text.includes("/timers.js'")),
    ['runtime/timers.ts'],
  );
});

test('a database works in the realm of a test runner, under fake timers', { timeout: 60_000 }, async (t) => {
  const program = `
    await import(${JSON.stringify(import.meta.resolve('../support/foreign-realm.js'))});
    const { open, procedure } = await import('sprintdb');
    const { runInNewContext } = await import('node:vm');
    const procedures = {
      echo: procedure({ key: () => 1, run: (shard, args) => args }),
      late: procedure({ key: () => 1, run: async () => JSON.parse('') }),
    };
    const db = await open('data', { shards: 2, procedures });
    await db.exec('CREATE TABLE t (id INTEGER PRIMARY KEY, b BLOB); PARTITION TABLE t ON (id)');
    await db.query('INSERT INTO t VALUES (1, ?), (2, ?)', [Buffer.of(1), Uint8Array.of(2)]);
    const codeOf = (call) => call.catch((error) => error.code);
    const codes = [await codeOf(db.query('INSERT INTO t VALUES (1, NULL)')), await codeOf(db.call('late', {}))];
    const echoed = await db.call('echo', { own: Buffer.of(3), foreign: runInNewContext('Uint8Array.of(4)') });
    await db.close();
    const again = await open('data');
    const { rows } = await again.query('SELECT b FROM t ORDER BY id');
    console.log(JSON.stringify([codes, [...echoed.own, ...echoed.foreign], rows.map(({ b }) => [...b])]));`;
  const expected = [
    ['SQLITE_CONSTRAINT_PRIMARYKEY', 'MISUSE'],
    [3, 4],
    [[1], [2]],
  ];
  assert.deepEqual(JSON.parse(await runProgram(t, program)), expected);
});
