// `npm run simulate`: runs many seeds in worker processes, and prints each failure and what was exercised.

import { fork } from 'node:child_process';
import { once } from 'node:events';
import { availableParallelism } from 'node:os';
import yargs from 'yargs';
import { ROUNDS_MODES } from '#src/consensus/rounds/mode-names.js';
import { MULTICAST_PROTOCOLS } from '#src/multicast/multicast.js';
import { TERMINATIONS } from '../support/simulated-cluster.js';
import { BUGS } from './planted-bugs.js';
import { describeFailure, simulate } from './simulation.js';

/** A worker is replaced after this many seeds, so that nothing can build up over a long run. */
const SEEDS_PER_WORKER = 2500;
/** All of a seed's objects die with it. By default V8 then drops their shapes and code, and compiles them again. */
const WORKER_FLAGS = [
  '--retain-maps-for-n-gc=1000',
  '--no-flush-bytecode',
  '--min-semi-space-size=32',
  '--max-semi-space-size=32',
  '--single-threaded-gc',
];

const isCount = (value) => Number.isSafeInteger(value) && value > 0;

const options = yargs(process.argv.slice(2))
  .scriptName('npm run simulate --')
  .options({
    seeds: { type: 'number', default: 1000, describe: 'How many seeds to run for each termination or mode' },
    from: { type: 'number', default: 1, describe: 'The first seed' },
    seed: { type: 'number', describe: 'Run this seed alone' },
    termination: { choices: [...TERMINATIONS, 'both'], default: 'both' },
    rounds: {
      choices: [...ROUNDS_MODES, 'all'],
      describe: 'The mode of the coordinated log. "all" means every mode but classic',
    },
    groups: { type: 'number', describe: 'The number of log groups' },
    multicast: { choices: ['none', ...MULTICAST_PROTOCOLS], describe: 'The protocol that orders each callAll' },
    jobs: { type: 'number', default: availableParallelism(), describe: 'Processes to run at once' },
    trace: { type: 'string', describe: 'Print the events that match this regular expression' },
    plant: { choices: Object.keys(BUGS), describe: 'Plant this bug, which the seeds should then find' },
    failures: { type: 'number', default: 10, describe: 'Stop after this many' },
  })
  .check((given) => {
    const wrong = ['seeds', 'from', 'seed', 'groups', 'jobs', 'failures'].find(
      (name) => name in given && !isCount(given[name]),
    );
    if (given.rounds && given.termination === 'uncoordinated') return '--rounds needs coordinated termination';
    if (given.groups > 1 && (given.rounds || given.termination === 'uncoordinated'))
      return '--groups needs coordinated termination and classic rounds';
    if (given.multicast && given.termination === 'uncoordinated') return '--multicast needs coordinated termination';
    return wrong === undefined || `--${wrong} must be a whole number above 0`;
  })
  .example('$0 --seeds 10000 --termination coordinated', '')
  .example('$0 --seeds 2000 --rounds all', '')
  .example('$0 --seed 42 --trace "fault|shard-"', '')
  .version(false)
  .strict()
  .parseSync();

const totals = { seeds: 0, failures: 0, cpuMs: 0, simulatedMs: 0, paths: new Map() };

async function work({ first, last, ...kind }, report) {
  for (let seed = first; seed <= last; seed++) {
    const started = process.cpuUsage();
    const { error, ...result } = await simulate({ seed, ...kind, bug: options.plant, trace: options.trace });
    const { user, system } = process.cpuUsage(started);
    report({
      ...result,
      cpuMs: (user + system) / 1000,
      failure: error && describeFailure({ seed, ...kind, bug: options.plant }, error),
    });
    await new Promise(setImmediate);
  }
}

function tally({ failure, counts, cpuMs, durationMs, traceHash }) {
  totals.seeds++;
  totals.cpuMs += cpuMs;
  totals.simulatedMs += durationMs;
  for (const [name, count] of Object.entries(counts)) {
    const path = totals.paths.get(name) ?? { count: 0, seeds: 0 };
    totals.paths.set(name, { count: path.count + count, seeds: path.seeds + 1 });
  }
  if (failure) console.log(`${failure}\n`);
  if (failure) totals.failures++;
  if (options.seed) console.log(`Trace ${traceHash}`);
  if (totals.seeds % 500 === 0) console.error(`${totals.seeds} seeds, ${totals.failures} failed`);
}

/** The kinds of cluster that each seed runs on. */
function kindsOf({ termination, rounds, groups }) {
  if (groups > 1) return [{ termination: 'coordinated', groups }];
  if (!rounds) return (termination === 'both' ? TERMINATIONS : [termination]).map((each) => ({ termination: each }));
  const modes = rounds === 'all' ? ROUNDS_MODES.filter((mode) => mode !== 'classic') : [rounds];
  return modes.map((mode) => ({ termination: 'coordinated', rounds: mode }));
}

function plan() {
  const first = options.seed ?? options.from;
  const last = options.seed ?? first + options.seeds - 1;
  const { multicast } = options;
  const kinds = multicast
    ? kindsOf({ ...options, termination: 'coordinated' }).map((kind) => ({ ...kind, multicast }))
    : kindsOf(options);
  const size = Math.min(SEEDS_PER_WORKER, Math.ceil(((last - first + 1) * kinds.length) / options.jobs));
  const batches = [];
  for (let seed = first; seed <= last; seed += size) {
    for (const kind of kinds) {
      batches.push({ first: seed, last: Math.min(seed + size - 1, last), ...kind });
    }
  }
  return batches;
}

async function workInChild(batch) {
  const child = fork(new URL(import.meta.url), process.argv.slice(2), { execArgv: WORKER_FLAGS });
  let seed = batch.first;
  child.send(batch);
  child.on('message', (result) => {
    tally(result);
    if (++seed > batch.last || totals.failures >= options.failures) child.send('stop', () => {});
  });
  const [code, signal] = await once(child, 'exit');
  if (code === 0) return;
  totals.failures++;
  console.log(
    describeFailure({ seed, ...batch, bug: options.plant }, new Error(`Its process ended with ${code ?? signal}`)),
  );
}

function summarize() {
  const { seeds, failures, cpuMs, simulatedMs, paths } = totals;
  const row = (name, count, share) => console.log(name.padEnd(32) + count.padStart(14) + share.padStart(10));
  row('Exercised', 'times', 'of seeds');
  for (const [name, path] of [...paths].sort(([a], [b]) => a.localeCompare(b))) {
    row(name, path.count.toLocaleString('en'), `${Math.ceil((100 * path.seeds) / seeds)}%`);
  }
  const each = `${Math.round(cpuMs / seeds)} ms of CPU and ${(simulatedMs / seeds / 1000).toFixed(1)} simulated seconds`;
  console.log(`\n${seeds} seeds ran, and ${failures} failed. A seed took ${each}.`);
  process.exitCode = failures === 0 ? 0 : 1;
}

if (process.send) {
  process.on('disconnect', () => process.exit());
  process.on('message', (batch) => (batch === 'stop' ? process.exit() : work(batch, (result) => process.send(result))));
} else {
  const batches = plan();
  const drain = async () => {
    while (batches.length > 0 && totals.failures < options.failures) {
      await (options.seed ? work(batches.shift(), tally) : workInChild(batches.shift()));
    }
  };
  await Promise.all(Array.from({ length: options.seed ? 1 : options.jobs }, drain));
  summarize();
}
