// Many random runs of the Byzantine engine: npm run simulate:byzantine -- [mode] [first seed] [seeds]

import { BYZANTINE_MODES } from '#src/consensus/byzantine/mode-names.js';
import { randomRun } from './byzantine-random-run.js';

const [only = 'both', first = '1', seeds = '300'] = process.argv.slice(2);
const modes = BYZANTINE_MODES.filter((mode) => only === 'both' || only === mode);
if (modes.length === 0 || !/^\d+ [1-9]\d*$/.test(`${first} ${seeds}`)) {
  console.error(`Usage: npm run simulate:byzantine -- [both|${BYZANTINE_MODES.join('|')}] [first seed] [seeds]`);
  process.exit(2);
}

for (const mode of modes) {
  const totals = {};
  for (let seed = Number(first); seed < Number(first) + Number(seeds); seed++) {
    const { trace: _, ...counts } = await randomRun(mode, seed);
    for (const [name, count] of Object.entries(counts)) totals[name] = (totals[name] ?? 0) + count;
  }
  console.log(`${mode}: ${seeds} seeds passed`, totals);
}
