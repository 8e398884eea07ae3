import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { examplesOf, ROOT, runProgram } from '../support/examples.js';

for (const page of [
  'README.md',
  'docs/backups.md',
  'docs/embedding.md',
  'docs/inspection.md',
  'docs/reference.md',
  'docs/sql.md',
]) {
  test(`the examples of ${page} print what their comments say`, async (t) => {
    const { program, printed } = examplesOf(page);
    assert.notEqual(printed, '');
    assert.equal(await runProgram(t, program), printed);
  });
}

test('the example application keeps its money', async (t) => {
  assert.match(await runProgram(t, readFileSync(join(ROOT, 'examples/ledger.js'), 'utf8')), /Total: 80000 cents/);
});
