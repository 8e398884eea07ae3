// `npm run simulate:rounds`: many random runs of planned rounds alone. SIMULATION_TRACE selects the events to print.

import yargs from 'yargs';
import { withBug } from '../simulation/planted-bugs.js';
import { ROUNDS_BUGS } from '../simulation/rounds-bugs.js';
import { PLANNED_MODES } from './rounds-cluster.js';
import { randomRun } from './rounds-random-run.js';

const isCount = (value) => Number.isSafeInteger(value) && value > 0;
const logBugs = Object.keys(ROUNDS_BUGS).filter((name) => !ROUNDS_BUGS[name].needsLedger);

const { rounds, from, seeds, acceptors, plant } = yargs(process.argv.slice(2))
  .scriptName('npm run simulate:rounds --')
  .options({
    rounds: { choices: [...PLANNED_MODES, 'all'], default: 'all' },
    from: { type: 'number', default: 1, describe: 'The first seed' },
    seeds: { type: 'number', default: 1000, describe: 'How many seeds to run for each mode' },
    acceptors: { type: 'number', choices: [3, 4, 5, 7], describe: 'By default, three or five according to the seed' },
    plant: { choices: logBugs, describe: 'Plant this bug, and stop at the first seed that finds it' },
  })
  .check((given) => [given.from, given.seeds].every(isCount) || '--from and --seeds must be whole numbers above 0')
  .version(false)
  .strict()
  .parseSync();

async function runSeeds(mode) {
  const totals = {};
  const started = process.cpuUsage();
  let [seed, failures] = [from, 0];
  for (; seed < from + seeds && failures < (plant ? 1 : 10); seed++) {
    const counts = await randomRun(mode, seed, acceptors).catch((error) => {
      console.log(`Seed ${seed} (${mode}) failed: ${error.message}\n${error.stack.match(/^ +at .*/m)?.[0]}\n`);
      process.exitCode = 1;
      failures++;
    });
    for (const [name, count] of Object.entries(counts ?? {})) totals[name] = (totals[name] ?? 0) + count;
  }
  const cpuMs = Math.round(process.cpuUsage(started).user / 1000 / (seed - from));
  console.log(`${mode}: ${seed - from} seeds ran, and ${failures} failed. A seed took ${cpuMs} ms of CPU.`);
  console.log(`  ${Object.entries(totals).map(([name, count]) => ` ${name} ${count}`)}`);
}

for (const mode of rounds === 'all' ? PLANNED_MODES : [rounds]) {
  await (plant ? withBug(plant, () => runSeeds(mode)) : runSeeds(mode));
}
