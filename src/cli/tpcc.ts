import { MAX_SHARDS } from '../log-service/limits.js';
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
import { command, configOption, jsonOption } from './options.js';
import { report } from './output.js';

export const tpccCommand = command({
  command: 'tpcc',
  describe: 'Run a TPC-C-derived workload, and check what it stored',
  builder: (yargs) =>
    yargs
      .options({
        warehouses: { ...warehousesOption, defaultDescription: 'one to a shard, or 2' },
        shards: { ...countOption('shards', 'Shards', 1, MAX_SHARDS), defaultDescription: 'one to a warehouse' },
        clients: {
          ...clientsOption,
          defaultDescription: '12 to a warehouse and at least 96, or a third of that in the sql style',
        },
        seconds: secondsOption('seconds', 'How long to measure', 10),
        warmup: secondsOption('warmup', 'Seconds to run before that, while V8 compiles', 10, 0),
        groups: groupsOption,
        termination: terminationOption,
        consensus: consensusOption,
        rounds: roundsOption,
        multicast: multicastOption,
        style: styleOption,
        seed: { ...seedOption, default: 1 },
        attach: { type: 'boolean', default: false, describe: 'Use the running cluster of --config, not a private one' },
        ...configOption,
        dashboard: dashboardOption,
        ...jsonOption,
      })
      .example('$0 tpcc --warehouses 4 --seconds 30', 'On a private cluster, which is removed afterwards')
      .example('$0 up && $0 tpcc --attach', 'On your own, where its tables stay'),
  handler: async (options) => {
    const { benchmarkAttached, benchmarkPrivately, describeBenchmark } = await import('../../tpcc/benchmark.js');
    const result = await (options.attach
      ? benchmarkAttached(options, options.config)
      : benchmarkPrivately(options, {}));
    report(options.json, result, describeBenchmark(result).split('\n'));
    if (!result.consistent) process.exitCode = 1;
  },
});
