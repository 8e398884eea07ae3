// Implements `sprintdb compare --what rounds`. Each mode gets a cluster on one site and then one on three. Only one
// cluster runs at a time, since the heartbeats of idle ones would disturb it.

import { layOutNodes } from '../../../src/cluster/config/layout.js';
import { BYZANTINE_ACCEPTORS, isByzantine } from '../../../src/consensus/byzantine/mode-names.js';
import { describeMachine } from '../../../src/tools/harness/figures.js';
import { say, update } from '../../../src/tools/harness/progress.js';
import { type Defer, scoped } from '../../../src/tools/harness/scoped.js';
import type { TestbedOptions } from '../../../src/tools/harness/testbed.js';
import { InstrumentedCluster } from '../../instrumented-cluster.js';
import { WriteWorkload } from '../../writes.js';
import { sampleBusyShare, warningsOn } from '../noise.js';
import { findingsOn } from './claims.js';
import {
  BYZANTINE_SCENARIOS,
  FULL_ROUNDS_PLAN,
  type Mode,
  type ModeResults,
  type Results,
  type RoundsComparison,
  type RoundsPlan,
  SCENARIOS,
  type Scenario,
  SHARDS,
} from './comparison.js';
import { measureScenario, type RoundsBench, WRITE } from './experiments.js';

export async function compareRounds(plan: RoundsPlan): Promise<RoundsComparison> {
  let busyShare = await sampleBusyShare();
  for (const warning of warningsOn(plan, busyShare, FULL_ROUNDS_PLAN)) say(warning);
  const results: Results = {};
  for (const mode of plan.modes) {
    results[mode] = { ...(await measure(plan, mode, 1)), ...(await measure(plan, mode, 3)) };
    say(`Measured ${mode} rounds`);
    busyShare = Math.max(busyShare, await sampleBusyShare());
  }
  const warnings = warningsOn(plan, busyShare, FULL_ROUNDS_PLAN);
  return { machine: describeMachine(), plan, results, findings: findingsOn(results), warnings };
}

async function measure(plan: RoundsPlan, mode: Mode, sites: Scenario['sites']): Promise<ModeResults> {
  const names = plan.scenarios.filter(
    (name) => SCENARIOS[name].sites === sites && (!isByzantine(mode) || BYZANTINE_SCENARIOS.includes(name)),
  );
  if (names.length === 0) return {};
  return scoped(async (defer) => {
    update(`${mode}: starting a cluster`);
    const bench = await setUp(defer, plan, layoutOf(mode, sites));
    const results: ModeResults = {};
    for (const name of names) {
      update(`${mode}: ${SCENARIOS[name].title}`);
      results[name] = await measureScenario(bench, SCENARIOS[name]);
    }
    await bench.writes.verify();
    bench.cluster.testbed.expectNoDeaths();
    return results;
  });
}

/** A site has one coordinator, or three for `groups`, which with one would be `collision-fast`. */
function layoutOf(mode: Mode, sites: Scenario['sites']): TestbedOptions {
  const nodes = layOutNodes(isByzantine(mode) ? BYZANTINE_ACCEPTORS[mode] : SHARDS, SHARDS);
  const more = mode === 'groups' && sites > 1 ? 2 * sites : 0;
  for (let index = 1; index <= more; index++) nodes.push({ name: `relay${index}`, roles: ['coordinator'] });
  return {
    rounds: mode,
    shards: SHARDS,
    roles: Object.fromEntries(nodes.map(({ name, roles }) => [name, roles])),
    sites: Object.fromEntries(nodes.map(({ name }, index) => [name, `site${(index % sites) + 1}`])),
  };
}

async function setUp(defer: Defer, plan: RoundsPlan, layout: TestbedOptions): Promise<RoundsBench> {
  const cluster = await InstrumentedCluster.start(defer, 'today', layout);
  const { db, topology } = cluster.testbed;
  for (const [shard, node] of topology.dataNodes.entries()) await db.move(shard, node);
  const writes = await WriteWorkload.create(db);
  // One shard at a time, so that the warm-up causes no collision, and leaves no mode in its fallback.
  for (let shard = 0; shard < SHARDS; shard++) {
    await writes.run(WRITE, { clients: 16, seconds: plan.warmup / SHARDS, busyShards: [shard] });
  }
  await cluster.observeIdle();
  return { plan, cluster, writes };
}
