// `npm run differential`: compares SprintDB with plain SQLite over many seeds, on 1, 2 and 5 shards.

import yargs from 'yargs';
import { runSeed } from './run.js';

const options = yargs(process.argv.slice(2))
  .scriptName('npm run differential --')
  .options({
    statements: { type: 'number', default: 100_000, describe: 'Stop after about this many' },
    from: { type: 'number', default: 1, describe: 'The first seed' },
    seed: { type: 'number', describe: 'Run this seed alone, and print the schema and rows at a difference' },
    restarts: { type: 'boolean', default: true, describe: 'Keep the database on disk, and reopen it now and then' },
    failures: { type: 'number', default: 5, describe: 'Stop after this many' },
  })
  .version(false)
  .strict()
  .parseSync();

const totals = { seeds: 0, statements: 0, restarts: 0, refused: 0, leftOpen: 0, differences: 0 };
const refusals = new Map();

for (let seed = options.seed ?? options.from; totals.statements < options.statements; seed++) {
  totals.seeds++;
  try {
    const { refusals: messages, ...tally } = await runSeed(seed, {
      restarts: options.restarts,
      verbose: options.seed !== undefined,
    });
    for (const [name, count] of Object.entries(tally)) totals[name] += count;
    for (const message of messages) refusals.set(message, (refusals.get(message) ?? 0) + 1);
  } catch (error) {
    console.log(`${error.message}\n`);
    totals.differences++;
  }
  if (totals.seeds % 10 === 0) console.error(JSON.stringify(totals));
  if (options.seed !== undefined || totals.differences >= options.failures) break;
}

for (const [message, count] of refusals) console.log(`${count} × ${message}`);
console.log(JSON.stringify(totals));
if (totals.differences > 0 || totals.refused >= 0.02 * totals.statements) process.exitCode = 1;
