import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { promisify } from 'node:util';
import { examplesOf, ROOT } from '../support/examples.js';
import { temporaryFolder } from '../support/temporary-folder.js';
import { startServer } from './support.js';

const PAGE = 'docs/serve.md';

test(`the examples of ${PAGE} work in order, and print what their comments say`, async (t) => {
  const text = readFileSync(join(ROOT, PAGE), 'utf8');
  const blocks = (language) =>
    [...text.matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\``, 'gms'))].map(([, code]) => code);
  const [serve, curl] = blocks('sh');
  const { url } = await startServer(t, /sprintdb serve (.*?) +#/.exec(serve)[1].split(' '), { cwd: temporaryFolder() });
  const run = async (command, ...args) => {
    const local = args.map((each) => each.replaceAll('127.0.0.1:8080', new URL(url).host));
    return (await promisify(execFile)(command, local, { cwd: ROOT, env: { ...process.env, no_proxy: '*' } })).stdout;
  };

  const { results } = JSON.parse(await run('sh', '-c', curl));
  assert.deepEqual(
    results.map(({ type }) => type),
    ['ok', 'ok', 'ok'],
  );
  const { program, printed } = examplesOf(PAGE);
  assert.equal(await run(process.execPath, '--input-type=module', '--eval', program), printed);
  const [python] = blocks('python');
  assert.equal(await run('python3', '-c', python), /print.* # (.*\n)/.exec(python)[1]);
});
