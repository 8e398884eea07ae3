import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { test } from 'node:test';

const NAMES = ['id', '__proto__', 'constructor', '", x: process.exit(3), "', '\\', '`', '\u2028', '', '7', 'id'];
const SCRIPT = `
  const { rowMakerFor } = await import(${JSON.stringify(import.meta.resolve('#src/protocol/rows.js'))});
  const names = ${JSON.stringify(NAMES)};
  const rows = [names, names.slice(1), names].map((columns) => rowMakerFor(columns)(columns.map((_, at) => at)));
  console.log(JSON.stringify(rows.map((row) => [Object.entries(row), Object.getPrototypeOf(row) === Object.prototype])));
`;

for (const flags of [[], ['--disallow-code-generation-from-strings']]) {
  test(`the names of columns stay text, and the later of two wins ${flags}`, () => {
    const output = execFileSync(process.execPath, [...flags, '--input-type=module', '--eval', SCRIPT]);
    const expected = (columns) => [Object.entries(Object.fromEntries(columns.map((name, at) => [name, at]))), true];
    assert.deepEqual(JSON.parse(output), [NAMES, NAMES.slice(1), NAMES].map(expected));
  });
}
