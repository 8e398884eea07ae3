// `npm run stress`. Results go to standard output as Markdown, and progress to standard error.

import yargs from 'yargs';
import { hideBin } from 'yargs/helpers';
import { countOption, secondsOption } from '../../src/cli/benchmark-options.js';
import { exitOnSignals } from '../../src/runtime/process/at-exit.js';
import { counted, describeMachine, figure, table } from '../../src/tools/harness/figures.js';
import { say } from '../../src/tools/harness/progress.js';
import { SCENARIOS } from './scenarios.js';
import { MEGABYTE } from './trial.js';
import { type Verdict, watchScenario } from './watch.js';

const NAMES = [...SCENARIOS.keys()];

const settings = yargs(hideBin(process.argv))
  .scriptName('npm run stress --')
  .usage(`$0 [scenarios]\n\nScenarios: ${NAMES.join(', ')}. The default is all.`)
  .options({
    scale: { ...countOption('scale', 'Multiplies the number of requests', 1, 100), default: 1 },
    timeout: secondsOption('timeout', 'Seconds after which a scenario is stopped, at scale 1', 180),
  })
  .check(({ _ }) => {
    if (process.platform !== 'linux') return 'The stress run reads peak memory from /proc, so it needs Linux.';
    return _.every((name) => SCENARIOS.has(String(name))) || `The scenarios are ${NAMES.join(', ')}.`;
  })
  .example('$0 large-reads large-writes --scale 10', 'Two scenarios, with ten times the requests')
  .strictOptions()
  .version(false)
  .parseSync();

function rowOf(name: string, { misses, seconds, note, peaks }: Verdict): string[] {
  const memory = peaks.map(({ name, peakBytes, dataBytes }) => {
    const data = dataBytes < MEGABYTE ? '' : ` (${Math.round(dataBytes / MEGABYTE)})`;
    return `${name} ${Math.round(peakBytes / MEGABYTE)}${data}`;
  });
  return [name, misses.length > 0 ? 'MISSED' : note, memory.join(', '), figure(seconds)];
}

exitOnSignals();
const rows: string[][] = [];
const misses: string[] = [];
for (const name of settings._.length > 0 ? settings._.map(String) : NAMES) {
  const verdict = await watchScenario(name, settings.scale, settings.timeout * settings.scale);
  rows.push(rowOf(name, verdict));
  misses.push(...verdict.misses.map((miss) => `- ${name}: ${miss}`));
  say(`${name}: ${verdict.misses.join(' ') || verdict.note}`);
}
console.log(`${describeMachine()}. Scale ${settings.scale}.\n`);
console.log(table([['Scenario', 'Result', 'Peak memory (and data) of each process, MB', 'Seconds'], ...rows], 3));
console.log(misses.length > 0 ? `\nMissed:\n\n${misses.join('\n')}` : `\n${counted(rows.length, 'scenario')} passed.`);
process.exitCode = misses.length > 0 ? 1 : 0;
