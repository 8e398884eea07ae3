// One seed, from founding a cluster to the verdict: work under faults, repair, then check that the cluster
// makes progress, that all copies agree, that a cold restart loses nothing, and that the history is
// strictly serializable.

import { isDeepStrictEqual } from 'node:util';
import { logGroups, SimulatedCluster } from '../support/simulated-cluster.js';
import { SimulatedRandom } from '../support/simulated-random.js';
import { watchAgreement } from './agreement.js';
import { Cancels } from './cancels.js';
import { checkHistory, Violation } from './checker.js';
import { Deploys } from './deploys.js';
import { procedures, read, scan, schemaOf, statementsOf } from './lists.js';
import { groupsMixOf, mixOf, multicastMixOf, roundsMixOf } from './mix.js';
import { Nemesis } from './nemesis.js';
import { BUGS, withBug } from './planted-bugs.js';
import { raceProcedures } from './races.js';
import { Reshards } from './reshards.js';
import './unscoped-callbacks.js';
import { Workload } from './workload.js';

/** How long the cluster may take over anything, once no fault is left. */
const RECOVERY_MS = 15_000;

/** Gives `{ error, traceHash, counts, durationMs }`. `overrides` replace parts of the seed's mix, as a `bug` does. */
export async function simulate({
  seed,
  termination,
  rounds = 'classic',
  groups = 1,
  multicast = 'none',
  bug,
  overrides = BUGS[bug]?.mix,
  trace,
}) {
  if (bug) return withBug(bug, () => simulate({ seed, termination, rounds, groups, multicast, overrides, trace }));
  const random = new SimulatedRandom(seed, 'simulation');
  const plain = mixOf(random);
  const planned = rounds !== 'classic' && roundsMixOf(new SimulatedRandom(seed, 'rounds'), rounds, plain);
  const grouped = groups > 1 && groupsMixOf(new SimulatedRandom(seed, 'groups'), groups, plain);
  const ordered = multicast !== 'none' && multicastMixOf(new SimulatedRandom(seed, 'multicast'), multicast, plain);
  const mix = { ...plain, ...planned, ...grouped, ...ordered, ...overrides };
  const cancels = new Cancels(seed, mix);
  const deploys = new Deploys(random, mix, { ...cancels.interrupting(procedures), ...raceProcedures });
  let stopWatching;
  const cluster = new SimulatedCluster({
    ...mix,
    seed,
    termination,
    ...deploys.code,
    trace,
    beforeStart: (world) => {
      stopWatching = watchAgreement(world, logGroups(mix.groups ?? 0, mix.logNodes));
    },
  });
  const { world } = cluster;
  const reshards = new Reshards(random, world, mix.groups);
  let error;
  try {
    world.note(`mix ${JSON.stringify(mix)}`);
    await run(cluster, random, mix, { deploys, cancels, reshards });
  } catch (thrown) {
    error = thrown;
  }
  stopWatching();
  reshards.restoreSizes();
  countShape(world, mix);
  const result = { error, traceHash: world.traceHash, counts: { ...world.counts }, durationMs: world.nowMs };
  try {
    cluster.close();
  } catch (thrown) {
    result.error ??= thrown;
  }
  return result;
}

function countShape(world, { logNodes, extraCoordinators, sites = {} }) {
  const hasLostDisk = world.counts['lost disks'] > 0;
  if (logNodes === 5) world.count('five acceptors');
  if (logNodes === 5 && hasLostDisk) world.count('five acceptors and a lost disk');
  if (extraCoordinators > 0) world.count('extra coordinators');
  if (new Set(Object.values(sites)).size > 1) world.count('several sites');
}

async function run(cluster, random, mix, { deploys, cancels, reshards }) {
  const { world } = cluster;
  const workload = Object.assign(new Workload(cluster, random, mix), { deploys, cancels, reshards });
  const { db } = workload.clients[0];
  const { races } = workload;
  const soon = async (what, goal) => {
    world.note(`waiting for ${what}`);
    const timer = world.at(world.nowMs + RECOVERY_MS, () => world.fail(stalled(cluster, what)));
    const result = await world.until(goal);
    timer.run = undefined;
    return result;
  };

  await soon('the schema', db.exec(schemaOf(Object.keys(mix.tables), mix.ids)));
  if (races) await soon('the schema of the races', db.exec(races.schema));
  await soon('every node to be ready', () => cluster.nodes.every((node) => cluster.isReady(node)));
  cancels.start(cluster);
  await world.until(new Nemesis(cluster, workload, random, mix).run());
  cancels.stop();
  Object.assign(world.network, { loss: 0, reordering: 0 });
  await soon('the calls under way', () => workload.isIdle);
  if (random.chance(0.5)) await soon('unknown outcomes', workload.settle(db));
  await soon('the last deploy', deploys.close(db));
  const before = await soon('the lists', readEverything(db, workload, mix));
  await soon('every node to be ready', () => cluster.nodes.every((node) => cluster.isReady(node)));

  cluster.restartAll();
  await soon('unknown outcomes', workload.settle(db));
  await soon('the last reshard', reshards.close(db));
  const after = await soon('the lists after a cold restart', readEverything(db, workload, mix));
  checkHistory(workload.history, after.lists);
  await soon('the deployed version', deploys.check(db));
  checkIndexes(workload.indexes, after);
  if (races) await soon('the end of the races', races.close(db));
  races?.check();
  if (!isDeepStrictEqual(before.indexes, after.indexes.slice(0, before.indexes.length))) {
    throw new Violation('durability', `the indexes ${before.indexes} became ${after.indexes}`);
  }
  checkHalts(world);
}

/** Reads every list and the schema in one transaction, then the replicated lists on every shard. */
async function readEverything(db, { history, reshards }, { tables, ids, shards }) {
  const steps = Object.keys(tables).map((table) => scan(table, ids));
  const schema = "SELECT name FROM sqlite_schema WHERE name LIKE 'index%'";
  const attempt = history.begin('the read of everything');
  const results = await db.batch([...statementsOf(steps), schema]);
  attempt.observe(steps, results).end('committed');

  // A scan finds a row on any shard, and only a read by its key shows that it is on the right one.
  for (const id of reshards.most > 0 ? ids : []) {
    const keyed = Object.keys(tables).map((table) => read(table, id));
    history
      .begin(`the read of key ${id}`)
      .observe(keyed, await db.batch(statementsOf(keyed)))
      .end('committed');
  }

  const copies = 'shared' in tables ? ids.map((id) => read('shared', id)) : [];
  for (let id = 0; id < Math.max(shards, reshards.most) && copies.length > 0; id++) {
    const copy = history.begin(`the read of the replicated lists beside key ${id}`);
    copy.observe(copies, await db.call('steps', { id, statements: statementsOf(copies) })).end('committed');
  }
  const lists = new Map(attempt.steps.map(({ key, list }) => [key, list]));
  return { lists, indexes: results.at(-1).rows.map(({ name }) => name) };
}

function checkIndexes(attempted, { lists, indexes }) {
  for (const { name, attempt } of attempted) {
    const [{ key, value }] = attempt.steps;
    if (lists.get(key).includes(value) !== indexes.includes(name)) {
      throw new Violation('atomicity', `of ${attempt.name}, only one of ${name} and its append lasted`);
    }
  }
}

function checkHalts({ logs }) {
  const isExcused = ({ node, fields }) =>
    /ENOSPC|EIO|disk/.test(fields.cause) || (node.startsWith('old ') && /has been replaced/.test(fields.cause));
  const halt = logs.find((entry) => entry.message === 'halted' && !isExcused(entry));
  if (halt) throw new Violation('progress', `${halt.node} stopped with a sound disk: ${halt.fields.cause}`);
}

function stalled({ nodes, world }, what) {
  const states = nodes.map((node) => {
    const { alive, halted, value: roles } = world.process(node);
    return `${node}: ${alive ? (roles.waitingFor() ?? 'ready') : `down (${halted?.message})`}`;
  });
  return new Violation('progress', `waited ${RECOVERY_MS} ms for ${what}. ${states.join('. ')}`);
}

export function describeFailure({ seed, termination, rounds = 'classic', groups = 1, multicast, bug }, error) {
  const [flag, kind] = rounds === 'classic' ? ['termination', termination] : ['rounds', rounds];
  const ordered = multicast ? ` --multicast ${multicast}` : '';
  const replay = `npm run simulate -- --seed ${seed} --${flag} ${kind}${groups > 1 ? ` --groups ${groups}` : ''}${ordered}${bug ? ` --plant ${bug}` : ''} --trace .`;
  return `Seed ${seed} (${kind}) failed: ${error instanceof Violation ? error.message : error.stack}\nReplay it: ${replay}`;
}
