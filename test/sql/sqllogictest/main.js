// `npm run sqllogictest -- FILE`: runs one of SQLite's sqllogictest scripts.

import { readFileSync } from 'node:fs';
import yargs from 'yargs';
import { runScript } from './run.js';

const options = yargs(process.argv.slice(2))
  .scriptName('npm run sqllogictest --')
  .command('$0 <file>', 'Runs a sqllogictest script')
  .options({
    shards: { type: 'number', default: 3 },
    partition: { type: 'boolean', default: false, describe: 'Partition each table on its first column' },
  })
  .version(false)
  .strict()
  .parseSync();

const { failures, ...counts } = await runScript(readFileSync(options.file, 'utf8'), options);
for (const sql of failures) console.log(`${sql}\n`);
console.log(JSON.stringify({ ...counts, failures: failures.length }));
if (failures.length > 0) process.exitCode = 1;
