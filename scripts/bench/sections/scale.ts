// What a transaction costs as shards and warehouses grow. One cluster runs at a time, so compare CPU time first.

import { figure, table, withSpread } from '../../../src/tools/harness/figures.js';
import { scoped } from '../../../src/tools/harness/scoped.js';
import { race, type Settings } from '../race.js';
import { loadSprintdb, verify } from '../systems.js';

const ROLES = ['client', 'data nodes', 'leader', 'other log nodes'];

export interface ScaleSettings extends Settings {
  readonly layouts: readonly { readonly warehouses: number; readonly shards: number }[];
}

export async function scaleSection(settings: ScaleSettings): Promise<string[]> {
  const rows: string[][] = [];
  for (const { warehouses, shards } of settings.layouts) {
    await scoped(async (defer) => {
      const sprintdb = await loadSprintdb(defer, `${warehouses} warehouses on ${shards} shards`, warehouses, {
        shards,
      });
      for (const result of await race([sprintdb.contestant('procedures')], settings)) {
        rows.push([
          ...[warehouses, shards, result.clients, sprintdb.loadSeconds].map(figure),
          withSpread(result.spread((run) => run.tps)),
          ...[undefined, ...ROLES].map((role) => figure(result.cpuMicroseconds(role))),
        ]);
      }
      await verify(sprintdb);
    });
  }
  const heading = ['Warehouses', 'Shards', 'Clients', 'Load s', 'Transactions/s', 'CPU µs each'];
  return [table([[...heading, ...ROLES], ...rows], 0)];
}
