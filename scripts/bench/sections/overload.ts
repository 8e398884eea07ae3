// Ten times the best number of clients.

import { figure, table } from '../../../src/tools/harness/figures.js';
import type { Defer } from '../../../src/tools/harness/scoped.js';
import { bestClients, type Contestant, type Result, race, ratio, resultTable, type Settings } from '../race.js';
import { loadSprintdb, verify } from '../systems.js';

export async function overloadSection(defer: Defer, settings: Settings): Promise<string[]> {
  const sprintdb = await loadSprintdb(defer, 'SprintDB', settings.warehouses);
  const plain = sprintdb.contestant('procedures');
  const best = await bestClients(plain, settings);
  const { acceptors } = sprintdb.testbed.topology;
  const memory: string[][] = [];
  const watched = (name: string, clients: number): Contestant => ({
    ...plain,
    name,
    clients: [clients],
    run: async (_, seconds) => {
      const run = await plain.run(clients, seconds);
      const { dataBytes, memoryBytes } = await sprintdb.footprint();
      const logNodes = (await sprintdb.testbed.usage())(acceptors).memoryBytes;
      memory.push([
        name,
        ...[memoryBytes - dataBytes, logNodes, process.memoryUsage.rss()].map((bytes) => figure(bytes / 1e6)),
      ]);
      return run;
    },
  });
  const results = await race([watched('Best load', best), watched('Ten times the clients', 10 * best)], settings);
  await verify(sprintdb);
  return [
    resultTable(results),
    [...ratio(results[1], results[0]), ...results.map(describeTail)].join('\n'),
    table([['MB after each run', 'Data nodes, less their data', 'Log nodes', 'Client'], ...memory]),
  ];
}

function describeTail(result: Result): string {
  const tail = result.spread(({ latencyMs }) => latencyMs.p99 / latencyMs.p50).median;
  return `- ${result.name}: p99 is ${figure(tail)} times p50.`;
}
