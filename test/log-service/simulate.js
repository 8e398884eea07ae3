// Many random runs of the log service alone: npm run simulate:log -- [termination] [first seed] [seeds]

import { TERMINATIONS } from './log-cluster.js';
import { randomRun } from './random-run.js';

const [only = 'both', first = '1', seeds = '1000'] = process.argv.slice(2);
const terminations = TERMINATIONS.filter((termination) => only === 'both' || only === termination);
if (terminations.length === 0 || !/^\d+ [1-9]\d*$/.test(`${first} ${seeds}`)) {
  console.error('Usage: npm run simulate:log -- [both|coordinated|uncoordinated] [first seed] [seeds]');
  process.exit(2);
}

for (const termination of terminations) {
  const totals = {};
  for (let seed = Number(first); seed < Number(first) + Number(seeds); seed++) {
    const counts = await randomRun(termination, seed);
    for (const [name, count] of Object.entries(counts)) totals[name] = (totals[name] ?? 0) + count;
  }
  console.log(`${termination}: ${seeds} seeds passed`, totals);
}
