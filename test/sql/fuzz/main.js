// `npm run fuzz:sql`: damaged SQL over many seeds.

import yargs from 'yargs';
import { fuzzSeed } from './run.js';

const STATEMENTS = 500;
const { from, seeds } = yargs(process.argv.slice(2))
  .scriptName('npm run fuzz:sql --')
  .options({
    from: { type: 'number', default: 1, describe: 'The first seed' },
    seeds: { type: 'number', default: 100, describe: `How many, of ${STATEMENTS} statements each` },
  })
  .version(false)
  .strict()
  .parseSync();

const totals = { statements: seeds * STATEMENTS, succeeded: 0, failedSeeds: 0 };
for (let seed = from; seed < from + seeds; seed++) {
  try {
    totals.succeeded += await fuzzSeed(seed, STATEMENTS);
  } catch (error) {
    console.log(`${error.message}\n`);
    totals.failedSeeds++;
  }
}
console.log(JSON.stringify(totals));
if (totals.failedSeeds > 0) process.exitCode = 1;
