import { execFile, spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';

export const ROOT = join(import.meta.dirname, '..', '..');

/** A page's JavaScript blocks as one program, and what the comments after its `console.log`s say that it prints. */
export function examplesOf(page) {
  const blocks = [...readFileSync(join(ROOT, page), 'utf8').matchAll(/^```js\n(.*?)^```/gms)];
  const program = blocks.map(([, code]) => code).join('\n');
  const printed = [...program.matchAll(/console\.log\(.*\); \/\/ (.*\n)/g)].map(([, line]) => line).join('');
  return { program, printed };
}

/** Runs a program in a project of its own that depends on this package, and gives its output. */
export async function runProgram(t, program) {
  const cwd = mkdtempSync(join(tmpdir(), 'sprintdb-example-'));
  t.after(() => rmSync(cwd, { recursive: true }));
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(ROOT, join(cwd, 'node_modules', 'sprintdb'));
  for (const peer of ['kysely', 'drizzle-orm'])
    symlinkSync(join(ROOT, 'node_modules', peer), join(cwd, 'node_modules', peer));
  writeFileSync(join(cwd, 'main.mjs'), program);
  return (await promisify(execFile)(process.execPath, ['main.mjs'], { cwd })).stdout;
}

/** Gives the compiler's complaints about a file of a project. Drizzle's own declarations need `skipLibCheck`. */
export function typeCheck(cwd, ...files) {
  const flags = [
    '--ignoreConfig',
    '--noEmit',
    '--strict',
    '--skipLibCheck',
    '--module',
    'nodenext',
    '--target',
    'es2023',
  ];
  const { stdout, stderr } = spawnSync(join(ROOT, 'node_modules/.bin/tsc'), [...flags, ...files], {
    cwd,
    encoding: 'utf8',
  });
  return stdout + stderr;
}
