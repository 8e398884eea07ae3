// Runs TPC-C from the hub while the network fails in one way after another, and throws at the first
// promise that is broken.

import assert from 'node:assert/strict';
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from '../../src/client/index.js';
import { loadConfig } from '../../src/cluster/config/config.js';
import { type ClusterHealth, HealthChecker } from '../../src/tools/monitor/health.js';
import { installShowingProgress } from '../../tpcc/benchmark.js';
import { describeChecks, errorCount } from '../../tpcc/report.js';
import { fullScale } from '../../tpcc/schema.js';
import { createSprintSystem } from '../../tpcc/sprint-system.js';
import { Workload } from '../../tpcc/workload.js';
import { HOSTS, Hosts } from './hosts.js';
import type { Summons, Testimony } from './witness.js';

const PATIENCE_MS = 60_000;
const WITNESS_MS = 2000;
/** What each shard must complete under a fault. */
const TRANSACTIONS = 200;
/** One for each shard. */
const BEACONS = [0, 1];

interface Cast {
  readonly leader: string;
  readonly follower: string;
  /** The data node that serves shard 0. */
  readonly server: string;
}

interface Fault {
  readonly name: string;
  readonly minority?: readonly string[];
  readonly apply?: () => void;
}

const [prefix = '', configPath = ''] = process.argv.slice(2);
const hosts = new Hosts(prefix);

const FAULTS: readonly ((cast: Cast) => Fault)[] = [
  ({ leader }) => ({ name: `isolate the leader, ${leader}`, minority: [leader] }),
  ({ server }) => ({ name: `isolate the data node ${server}`, minority: [server] }),
  ({ server, leader }) => ({ name: `isolate ${server} with the leader, ${leader}`, minority: [server, leader] }),
  ({ leader, follower }) => ({
    name: `cut ${leader} to ${follower}, one way`,
    apply: () => hosts.cut(leader, follower),
  }),
  ({ server, leader }) => ({ name: `cut ${leader} to ${server}, one way`, apply: () => hosts.cut(leader, server) }),
  () => ({ name: 'drop 3% of all packets', apply: () => hosts.dropPackets(3) }),
];

async function until(what: string, holds: () => boolean | Promise<boolean>): Promise<void> {
  const deadlineMs = performance.now() + PATIENCE_MS;
  while (!(await holds())) {
    assert.ok(performance.now() < deadlineMs, `Gave up waiting until ${what}`);
    await sleep(50);
  }
}

async function castOfHealedCluster(): Promise<Cast> {
  let health: ClusterHealth | undefined;
  await until('the cluster is whole', async () => {
    ({ health } = await checker.check(1000));
    const hasStandbys = health.shards.every(({ standbys }) => standbys.length > 0);
    return health.survivesFailure && hasStandbys && health.nodes.every(({ ready }) => ready);
  });
  const [leader, server] = [health?.leader, health?.shards[0]?.node];
  assert.ok(leader && server);
  return { leader, server, follower: leader === 'log1' ? 'log2' : 'log1' };
}

async function hear(witness: ChildProcess, timeoutMs: number): Promise<Testimony> {
  witness.send({ beacons: BEACONS, timeoutMs } satisfies Summons);
  return (await once(witness, 'message'))[0];
}

/** Shows that the witness can succeed, and leaves it connected to the shards' present hosts. */
async function assertWitnessSees(witness: ChildProcess, value: number): Promise<void> {
  const expected: Testimony = { read: BEACONS.map(() => value), acknowledgedWrites: BEACONS.length };
  assert.deepEqual(await hear(witness, PATIENCE_MS), expected);
}

async function endure({ name, minority, apply }: Fault, round: number): Promise<void> {
  const program = join(import.meta.dirname, 'witness.js');
  const witness =
    minority && spawn('ip', hosts.nodeOn(minority[0] ?? '', program, configPath), { stdio: ['ignore', 1, 2, 'ipc'] });
  if (witness) await assertWitnessSees(witness, round - 1);

  if (minority) hosts.isolate(minority);
  apply?.();
  const startMs = performance.now();
  await db.query('UPDATE beacon SET value = ?', [round]);
  const pauseMs = performance.now() - startMs;
  completed.fill(0);
  if (witness) assert.deepEqual(await hear(witness, WITNESS_MS), { read: [], acknowledgedWrites: 0 });
  await until('every shard commits', () => completed.every((count) => count >= TRANSACTIONS));

  hosts.heal();
  if (witness) await assertWitnessSees(witness, round);
  witness?.disconnect();
  const silence = witness ? ', and the minority answered nothing' : '';
  console.log(`${name}: every shard committed again after ${(pauseMs / 1000).toFixed(1)} s${silence}`);
}

const db = await connect(configPath, { timeoutMs: PATIENCE_MS });
const checker = new HealthChecker(loadConfig(configPath));
console.log(`Connected over TLS to ${HOSTS.length} hosts`);
const scale = fullScale(BEACONS.length);
await installShowingProgress(db, scale);
await db.exec('CREATE TABLE beacon (id INTEGER PRIMARY KEY, value, visits); PARTITION TABLE beacon ON (id)');
for (const id of BEACONS) await db.sql`INSERT INTO beacon VALUES (${id}, 0, 0)`;

const workload = await Workload.begin(createSprintSystem(db, 'procedures'), scale, 1);
const completed = BEACONS.map(() => 0);
const onCompleted = (shard: number): void => {
  completed[shard] = (completed[shard] ?? 0) + 1;
};
let running = true;
const load = (async () => {
  while (running) {
    const run = await workload.run({ clients: 8, seconds: 2, onCompleted });
    assert.equal(errorCount(run), 0, JSON.stringify(run.errors));
  }
})();

for (const [index, fault] of FAULTS.entries()) await endure(fault(await castOfHealedCluster()), index + 1);
await castOfHealedCluster();
running = false;
await load;
const checks = await workload.check();
console.log(describeChecks(checks));
process.exit(checks.every(({ passed }) => passed) ? 0 : 1);
