// Runs the files named *.test.js for `npm test`, or with --slow those named *.slow.js, two processes at a time. Given
// names of folders, it runs only those.

import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { parseArgs } from 'node:util';
import { temporaryFolder } from './support/temporary-folder.js';
import { testFilesIn, testFolders } from './support/test-files.js';

/**
 * The files of each of these folders share a process, because loading the product and warming it up takes longer than
 * most of their tests. The longest folder comes first.
 */
const SHARING = [
  'sql',
  'recovery',
  'transfer',
  'simulation',
  'sqlite',
  'resource-manager',
  'log-service',
  'consensus',
  'client',
  'server',
  'inspection',
  'multicast',
  'transaction-manager',
];

/** The V8 of Node 20 optimizes functions so early that a short test spends a fifth of its time in the compiler. */
const V8_FLAGS = process.versions.node.startsWith('20.') ? ['--interrupt-budget=1500000'] : [];

/** These files mostly wait for other processes, and so gain nothing from sharing one. */
const APART = /(culprits|processes|consensus.contract|recovery.embedded)\.test\.js$|\.slow\.js$/;

const { values, positionals } = parseArgs({ options: { slow: { type: 'boolean' } }, allowPositionals: true });
const folders = positionals.length > 0 ? positionals : testFolders();
const filesIn = (folder) => testFilesIn(folder, values.slow ? '.slow.js' : '.test.js');
const entries = temporaryFolder();

const isShared = (file) => SHARING.includes(basename(dirname(file))) && !APART.test(file);

/** Writes a file that runs the shared tests of a folder. Node starts test files in the order of their names. */
function entryFor(folder, position) {
  const path = join(entries, `${String(position).padStart(2, '0')}-${folder}.mjs`);
  const module = JSON.stringify(import.meta.resolve('./support/test-files.js'));
  const files = JSON.stringify(filesIn(folder).filter(isShared));
  writeFileSync(path, `import { runInTurn } from ${module};\nawait runInTurn(${files});\n`);
  return path;
}

const files = [
  ...SHARING.filter((folder) => folders.includes(folder) && filesIn(folder).some(isShared)).map(entryFor),
  ...folders.flatMap(filesIn).filter((file) => !isShared(file)),
];

// With extra certificates, each of the hundreds of processes parses all root certificates as it starts. No test needs them.
const { NODE_EXTRA_CA_CERTS: _, ...env } = process.env;
const options = [...V8_FLAGS, '--test', '--test-concurrency=2', '--test-reporter=spec'];
process.exitCode = spawnSync(process.execPath, [...options, ...files], { env, stdio: 'inherit' }).status ?? 1;
