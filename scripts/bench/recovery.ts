// `npm run bench:recovery`. Results go to standard output as Markdown, and progress to standard error.

import yargs from 'yargs';
import { hideBin } from 'yargs/helpers';
import { countOption, terminationOption } from '../../src/cli/benchmark-options.js';
import { say } from '../../src/tools/harness/progress.js';
import { scoped } from '../../src/tools/harness/scoped.js';
import { failover, history, large } from './recovery/sections.js';

const SECTIONS = { failover, large, history };
const NAMES = Object.keys(SECTIONS) as (keyof typeof SECTIONS)[];

const settings = yargs(hideBin(process.argv))
  .scriptName('npm run bench:recovery --')
  .usage(`$0 [sections]\n\nSections: ${NAMES.join(', ')}. The default is all.`)
  .options({
    termination: terminationOption,
    repeats: { ...countOption('repeats', 'Runs of each timing', 1, 100), default: 3 },
    'shard-megabytes': { ...countOption('shard-megabytes', 'large: the rows in the shard', 1, 100_000), default: 500 },
    'update-megabytes': { ...countOption('update-megabytes', 'history: what is written', 4, 100_000), default: 2000 },
  })
  .check(({ _ }) => _.every((name) => Object.hasOwn(SECTIONS, name)) || `The sections are ${NAMES.join(', ')}.`)
  .example('$0 large --shard-megabytes 50 --repeats 1', 'A quick look at a move and a cold recovery')
  .strictOptions()
  .version(false)
  .parseSync();

for (const name of NAMES.filter((name) => settings._.length === 0 || settings._.includes(name))) {
  say(`Running ${name}`);
  console.log(`## ${name}\n\n${await scoped((defer) => SECTIONS[name](defer, settings))}\n`);
}
