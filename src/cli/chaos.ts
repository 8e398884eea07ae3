import { randomInt } from 'node:crypto';
import {
  clientsOption,
  consensusOption,
  countOption,
  dashboardOption,
  groupsOption,
  multicastOption,
  roundsOption,
  secondsOption,
  seedOption,
  styleOption,
  terminationOption,
  warehousesOption,
} from './benchmark-options.js';
import { command, jsonOption } from './options.js';
import { printable, report } from './output.js';

export const chaosCommand = command({
  command: 'chaos',
  describe: 'Run TPC-C while nodes are killed, paused, wiped and restarted, and then check it',
  builder: (yargs) =>
    yargs
      .options({
        seconds: secondsOption('seconds', 'How long to run', 60),
        seed: { ...seedOption, defaultDescription: 'a new one' },
        groups: groupsOption,
        termination: terminationOption,
        consensus: consensusOption,
        rounds: roundsOption,
        multicast: multicastOption,
        warehouses: { ...warehousesOption, defaultDescription: '2, or one to a group' },
        clients: { ...clientsOption, default: 8 },
        style: { ...styleOption, default: 'procedures' as const },
        standbys: {
          ...countOption('standbys', 'Warm copies of each shard', 0, 2),
          defaultDescription: '1 for an odd seed, 0 for an even one',
        },
        dashboard: dashboardOption,
        ...jsonOption,
      })
      .example('$0 chaos --seconds 600 --seed 7', 'Ten minutes of faults, on a private cluster'),
  handler: async (options) => {
    const { describeChaos, runChaos } = await import('../../tpcc/chaos/chaos.js');
    const { fullScale } = await import('../../tpcc/schema.js');
    const { json, termination, consensus, rounds, seed = randomInt(1_000_000), standbys = seed % 2 } = options;
    const chaos = await runChaos({
      ...options,
      seed,
      scale: fullScale(options.warehouses ?? Math.max(2, options.groups ?? 1)),
      cluster: { groups: options.groups, termination, consensus, rounds, standbys, multicast: options.multicast },
      show: (line) => (json ? console.error : console.log)(printable(line)),
    });
    report(json, chaos, describeChaos(chaos).split('\n'));
    if (!chaos.passed) process.exitCode = 1;
  },
});
