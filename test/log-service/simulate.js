// Many random runs of the log service alone: npm run simulate:log -- [kind] [first seed] [seeds]

import { PLANNED_MODES } from '../consensus/rounds-cluster.js';
import { TERMINATIONS } from './log-cluster.js';
import { randomRun } from './random-run.js';

const [only = 'both', first = '1', seeds = '1000'] = process.argv.slice(2);
const KINDS = [...TERMINATIONS, ...PLANNED_MODES, 'log-groups'];
const kinds = only === 'both' ? TERMINATIONS : only === 'modes' ? PLANNED_MODES : KINDS.filter((kind) => kind === only);
if (kinds.length === 0 || !/^\d+ [1-9]\d*$/.test(`${first} ${seeds}`)) {
  console.error(`Usage: npm run simulate:log -- [both|modes|${KINDS.join('|')}] [first seed] [seeds]`);
  process.exit(2);
}

for (const kind of kinds) {
  const totals = {};
  for (let seed = Number(first); seed < Number(first) + Number(seeds); seed++) {
    const counts = await randomRun(kind, seed);
    for (const [name, count] of Object.entries(counts)) totals[name] = (totals[name] ?? 0) + count;
  }
  console.log(`${kind}: ${seeds} seeds passed`, totals);
}
