// `npm run differential:schemas`: generated writes on real schemas with every table partitioned, against plain SQLite.

import yargs from 'yargs';
import { KEYS, playSchema } from './run.js';
import { SCHEMAS } from './tables.js';

const options = yargs(process.argv.slice(2))
  .scriptName('npm run differential:schemas --')
  .options({
    schema: { type: 'string', array: true, default: SCHEMAS, describe: 'One of these, or the path of a script' },
    from: { type: 'number', default: 1, describe: 'The first seed' },
    to: { type: 'number', default: 10, describe: 'The last seed' },
    steps: { type: 'number', default: 1000, describe: 'Statements and transactions in each run' },
  })
  .version(false)
  .strict()
  .parseSync();

const totals = { runs: 0, failures: 0 };
for (let seed = options.from; seed <= options.to; seed++) {
  for (const [schema, key] of options.schema.flatMap((each) => KEYS.map((key) => [each, key]))) {
    totals.runs++;
    try {
      const outcomes = await playSchema({ schema, key, seed, steps: options.steps });
      for (const [outcome, count] of Object.entries(outcomes)) totals[outcome] = (totals[outcome] ?? 0) + count;
    } catch (error) {
      totals.failures++;
      console.log(`${error.message}\n`);
    }
  }
}
console.log(JSON.stringify(totals));
if (totals.failures > 0) process.exitCode = 1;
