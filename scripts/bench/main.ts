// `npm run bench`. Results go to standard output as Markdown, and progress to standard error.

import yargs from 'yargs';
import { hideBin } from 'yargs/helpers';
import { clientsOption, countOption, secondsOption, warehousesOption } from '../../src/cli/benchmark-options.js';
import { exitOnSignals } from '../../src/runtime/process/at-exit.js';
import { describeMachine } from '../../src/tools/harness/figures.js';
import { type Defer, scoped } from '../../src/tools/harness/scoped.js';
import { constraintsSection } from './sections/constraints.js';
import { embeddedSection } from './sections/embedded.js';
import { etcdSection } from './sections/etcd.js';
import { groupsSection } from './sections/groups.js';
import { importSection } from './sections/import.js';
import { inspectionSection } from './sections/inspection.js';
import { overloadSection } from './sections/overload.js';
import { queriesSection } from './sections/queries.js';
import { rebuildSection } from './sections/rebuild.js';
import { reshardSection } from './sections/reshard.js';
import { scaleSection } from './sections/scale.js';
import { searchSection } from './sections/search.js';
import { serveSection } from './sections/serve.js';
import { snapshotsSection } from './sections/snapshots.js';
import { tlsSection } from './sections/tls.js';
import { tpccSection } from './sections/tpcc.js';

const SECTIONS = {
  tpcc: (defer: Defer) => tpccSection(defer, settings),
  embedded: (defer: Defer) => embeddedSection(defer, settings),
  serve: (defer: Defer) => serveSection(defer, settings),
  queries: (defer: Defer) => queriesSection(defer, settings),
  rebuild: () => rebuildSection(settings),
  search: (defer: Defer) => searchSection(defer, settings),
  constraints: (defer: Defer) => constraintsSection(defer, settings),
  snapshots: () => snapshotsSection(settings),
  inspection: () => inspectionSection(settings),
  reshard: () => reshardSection(settings),
  groups: () => groupsSection(settings),
  scale: () => scaleSection(settings),
  tls: (defer: Defer) => tlsSection(defer, settings),
  etcd: (defer: Defer) => etcdSection(defer, settings),
  import: (defer: Defer) => importSection(defer, settings),
  overload: (defer: Defer) => overloadSection(defer, settings),
};

function layoutsOf(text: string): { warehouses: number; shards: number }[] {
  return text.split(',').map((layout) => {
    const [, warehouses, shards] = /^([1-9]\d*)\/([1-9]\d*)$/.exec(layout) ?? [];
    if (shards === undefined)
      throw new Error(`--layouts takes warehouses/shards pairs such as 2/2,8/4, not "${layout}".`);
    return { warehouses: Number(warehouses), shards: Number(shards) };
  });
}

function sizesOf(text: string): number[] {
  if (/^[1-9]\d{2,}(,[1-9]\d{2,})*$/.test(text)) return text.split(',').map(Number);
  throw new Error(`--rows takes sizes of 100 or more, such as 2000,20000, not "${text}".`);
}

const settings = yargs(hideBin(process.argv))
  .scriptName('npm run bench --')
  .usage(`$0 [sections]\n\nSections: ${Object.keys(SECTIONS).join(', ')}. The default is tpcc, embedded and serve.`)
  .options({
    seconds: secondsOption('seconds', 'The length of each run', 30),
    repeats: { ...countOption('repeats', 'Runs of each contestant', 1, 100), default: 3 },
    warehouses: { ...warehousesOption, default: 8 },
    clients: { ...clientsOption, defaultDescription: 'the best of a few' },
    postgresql: { type: 'boolean', default: true, describe: 'tpcc: --no-postgresql leaves it out' },
    unreplicated: {
      type: 'boolean',
      default: true,
      describe: 'tpcc: --no-unreplicated leaves out bare SQLite and PostgreSQL alone',
    },
    sql: { type: 'boolean', default: true, describe: 'tpcc: --no-sql leaves out the sql style' },
    sustain: secondsOption('sustain', 'tpcc: the longest run through a checkpoint, or 0 for none', 360, 0),
    layouts: {
      type: 'string',
      default: '2/1,2/2,8/2,20/16',
      coerce: layoutsOf,
      describe: 'scale: warehouses/shards',
    },
    rows: {
      type: 'string',
      default: '200000,2000000',
      coerce: sizesOf,
      describe: 'queries, rebuild, reshard: the sizes of the table',
    },
  })
  .check(
    ({ _ }) =>
      _.every((name) => Object.hasOwn(SECTIONS, name)) || `The sections are ${Object.keys(SECTIONS).join(', ')}.`,
  )
  .example('$0 tpcc --warehouses 2 --no-postgresql --sustain 0', 'A quick look at SprintDB against bare SQLite')
  .strictOptions()
  .version(false)
  .parseSync();

exitOnSignals();
console.log(
  `${describeMachine()}. ` +
    `Medians of ${settings.repeats} runs of up to ${settings.seconds} s, with the least and the most.`,
);
for (const name of (settings._.length > 0 ? settings._ : ['tpcc', 'embedded', 'serve']) as (keyof typeof SECTIONS)[]) {
  console.log(['', `## ${name}`, ...(await scoped(SECTIONS[name]))].join('\n\n').slice(1));
}
