// TPC-C with the log in the built-in acceptors, and in three etcd members.

import type { Defer } from '../../../src/tools/harness/scoped.js';
import { HOW_TO_INSTALL_ETCD, isEtcdInstalled } from '../../../src/tools/local-cluster/private-etcd.js';
import { race, ratio, resultTable, type Settings } from '../race.js';
import { loadSprintdb, verify } from '../systems.js';

export async function etcdSection(defer: Defer, settings: Settings): Promise<string[]> {
  if (!isEtcdInstalled()) return [HOW_TO_INSTALL_ETCD];
  const systems = [
    await loadSprintdb(defer, 'Built-in Paxos', settings.warehouses),
    await loadSprintdb(defer, 'etcd', settings.warehouses, { consensus: 'etcd' }),
  ];
  const results = await race(
    systems.map((system) => system.contestant('procedures')),
    settings,
  );
  for (const system of systems) await verify(system);
  return [resultTable(results), ...ratio(results[1], results[0])];
}
