// `npm run differential`: compares plain SQLite, the reference executor alone and the optimized planner over many
// seeds, on 1, 2 and 5 shards. Its flags in package.json stop V8 from dropping compiled code with each seed's objects.

import yargs from 'yargs';
import { KINDS } from './kinds.js';
import { play } from './run.js';
import { scenarioOf } from './scenario.js';
import { servedScenario, servedWay } from './served.js';
import { shrink } from './shrink.js';
import { waysOf, wayWith } from './ways.js';

const PROGRESS_SEEDS = 20;
/** One seed in so many keeps its database on disk, and reopens it now and then. Syncs make it the slower way. */
const ON_DISK_SEEDS = 7;

const namesOf = (text) => text.split(',').filter((name) => name !== 'none');

const options = yargs(process.argv.slice(2))
  .scriptName('npm run differential --')
  .options({
    statements: { type: 'number', default: 200_000, describe: 'Stop after about this many' },
    from: { type: 'number', default: 1, describe: 'The first seed' },
    to: { type: 'number', describe: 'The last seed' },
    seed: { type: 'number', describe: 'Run this seed alone, and shrink each wrong answer to a short script' },
    kinds: {
      type: 'string',
      coerce: namesOf,
      describe: `Of the special kinds, only these or none: ${KINDS.join(', ')}`,
    },
    optimizations: { type: 'string', coerce: namesOf, describe: 'Run one way only, with these or none' },
    restarts: { type: 'boolean', default: true, describe: 'Keep some databases on disk, and reopen them now and then' },
    served: { type: 'boolean', describe: 'Run the statements as sprintdb serve does, with exact types' },
    failures: { type: 'number', default: 20, describe: 'Print this many, and only count the others' },
  })
  .check(({ kinds = [] }) => kinds.every((kind) => KINDS.includes(kind)) || `The kinds are ${KINDS.join(', ')}.`)
  .version(false)
  .strict()
  .parseSync();

const totals = { seeds: 0, statements: 0, checks: 0, restarts: 0, refused: 0, leftOpen: 0, failures: 0 };
const refusals = new Map();
/** For each kind of statement: how many were generated, how many answers were wrong, and when the first was. */
const byKind = {};
const lastSeed = options.seed ?? options.to ?? Number.POSITIVE_INFINITY;

for (let seed = options.seed ?? options.from; seed <= lastSeed && totals.statements < options.statements; seed++) {
  const drawn = scenarioOf(seed, { kinds: options.kinds });
  const scenario = options.served ? servedScenario(drawn) : drawn;
  const statements = scenario.steps.filter(({ type }) => type === 'statement');
  for (const { kind } of statements) {
    byKind[kind] ??= { statements: 0, wrong: 0 };
    byKind[kind].statements++;
  }
  const ways = options.optimizations ? [wayWith(options.optimizations)] : waysOf(seed);
  for (const way of options.served ? ways.map(servedWay) : ways) {
    const tally = await play(scenario, way, { onDisk: options.restarts && seed % ON_DISK_SEEDS === 0 });
    count(tally, seed);
    for (const failure of tally.failures) await report(failure, scenario, way);
  }
  totals.statements += statements.length;
  if (++totals.seeds % PROGRESS_SEEDS === 0) console.error(`Up to seed ${seed}: ${summary()}`);
}

for (const [error, { times, seed, sql }] of refusals) console.log(`${times} × ${error}\n  as in seed ${seed}: ${sql}`);
if (totals.failures > 0) console.table(byKind);
console.log(summary());
if (totals.failures > 0 || totals.refused >= 0.02 * totals.checks) process.exitCode = 1;

function count(tally, seed) {
  totals.checks += tally.statements;
  totals.restarts += tally.restarts;
  totals.leftOpen += tally.leftOpen;
  totals.refused += tally.refusals.length;
  for (const { statement, error } of tally.refusals) {
    if (!refusals.has(error)) refusals.set(error, { times: 0, seed, sql: statement.sql });
    refusals.get(error).times++;
  }
}

async function report(failure, { seed, shards }, way) {
  const { statement } = failure;
  if (statement) {
    byKind[statement.kind].wrong++;
    byKind[statement.kind]['first after'] ??= totals.statements + statement.number;
  }
  if (++totals.failures > options.failures) return;
  const heading = `Seed ${seed}, ${shards} shards, ${way.name},`;
  if (options.seed !== undefined)
    return console.log(heading, statement ? await shrink(failure, way) : failure.message, '\n');
  const flags = ['kinds', 'optimizations'].filter((name) => options[name]);
  const replay = [`--seed ${seed}`, ...flags.map((name) => `--${name} ${options[name].join() || 'none'}`)];
  if (options.served) replay.push('--served');
  console.log(`${heading} ${failure.message}\nReplay: npm run differential -- ${replay.join(' ')}\n`);
}

function summary() {
  const { user, system } = process.cpuUsage();
  return JSON.stringify({ ...totals, cpuSeconds: Math.round((user + system) / 1e6) });
}
