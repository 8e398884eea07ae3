import assert from 'node:assert/strict';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { examplesOf, ROOT, runProgram } from '../support/examples.js';

for (const page of ['README.md', 'docs/embedding.md', 'docs/reference.md', 'docs/sql.md']) {
  test(`the examples of ${page} print what their comments say`, async (t) => {
    const { program, printed } = examplesOf(page);
    assert.notEqual(printed, '');
    assert.equal(await runProgram(t, program), printed);
  });
}

test('the example application keeps its money', async (t) => {
  assert.match(await runProgram(t, readFileSync(join(ROOT, 'examples/ledger.js'), 'utf8')), /Total: 80000 cents/);
});

test('every link in the docs leads to a file', () => {
  const pages = readdirSync(join(ROOT, 'docs')).filter((name) => name.endsWith('.md'));
  const broken = ['README.md', ...pages.map((name) => `docs/${name}`)].flatMap((page) =>
    [...readFileSync(join(ROOT, page), 'utf8').matchAll(/\]\((?!https?:|#)([^)#]+)/g)]
      .filter(([, target]) => !existsSync(join(ROOT, dirname(page), target)))
      .map(([, target]) => `${page}: ${target}`),
  );
  assert.deepEqual(broken, []);
});
