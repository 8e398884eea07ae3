import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { SprintError } from '../runtime/sprint-error.js';
import { groupsOption, multicastOption, roundsOption } from './benchmark-options.js';
import { command, configOption, jsonOption, wholeNumber } from './options.js';
import { report } from './output.js';

/** Data nodes' ports start this far above those of the log nodes. */
const DATA_PORT_OFFSET = 100;

export const initCommand = command({
  command: 'init',
  describe: 'Write a configuration for a cluster on this machine',
  builder: (yargs) =>
    yargs
      .options({
        ...configOption,
        shards: { type: 'number', default: 4, describe: 'Once there is data, only "sprintdb reshard" changes it' },
        termination: { choices: ['coordinated', 'uncoordinated'] as const, default: 'coordinated' as const },
        rounds: roundsOption,
        multicast: multicastOption,
        standbys: { type: 'number', default: 0, describe: 'Warm copies of each shard' },
        groups: groupsOption,
        'log-nodes': {
          type: 'number',
          default: 3,
          describe: 'In each log group',
          coerce: wholeNumber('--log-nodes', 1, 9),
        },
        'data-nodes': {
          type: 'number',
          coerce: wholeNumber('--data-nodes', 1, 99),
          defaultDescription: 'fitted to the cores',
        },
        port: { type: 'number', default: 7101, describe: 'The first port', coerce: wholeNumber('--port', 1, 65_000) },
        procedures: { type: 'string', default: 'sprintdb/tpcc', describe: 'A module, relative to the configuration' },
        force: { type: 'boolean', default: false, describe: 'Overwrite an existing file' },
        ...jsonOption,
      })
      .example('$0 init --shards 8 --standbys 1', 'Eight shards, each with a warm copy'),
  handler: async (options) => {
    const { config, shards, termination, rounds, standbys, logNodes, dataNodes, port, procedures, force, json } =
      options;
    const { loadConfig } = await import('../cluster/config/config.js');
    const { fittedDataNodes, layOutNodes } = await import('../cluster/config/layout.js');
    const path = resolve(config);
    if (existsSync(path) && !force) throw new SprintError('CONFIG', `${path} exists. Add --force to overwrite it.`);

    const { groups = 1 } = options;
    const allLogNodes = groups * logNodes;
    const nodes = layOutNodes(logNodes, dataNodes ?? fittedDataNodes(shards), groups).map(
      ({ name, ...node }, index) => {
        const offset = index < allLogNodes ? index : Math.max(DATA_PORT_OFFSET, allLogNodes) + index - allLogNodes;
        return [name, { address: `127.0.0.1:${port + offset}`, ...node }] as const;
      },
    );
    const settings = {
      termination,
      ...(rounds && { consensus: { rounds } }),
      ...(options.multicast && { multicast: options.multicast }),
      shards,
      standbys,
      dataDir: '.sprintdb',
      procedures,
    };
    // Validates the settings before anything is written.
    loadConfig({ ...settings, procedures: [], nodes: Object.fromEntries(nodes) });

    const lines = [
      ...Object.entries(settings).map(([key, value]) => `  "${key}": ${inOneLine(value)},`),
      '  "nodes": {',
      nodes.map(([name, node]) => `    "${name}": ${inOneLine(node)}`).join(',\n'),
      '  }',
    ];
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, `{\n${lines.join('\n').replace(/(?<=\[) | (?=\])/g, '')}\n}\n`);
    report(json, { path }, [`Wrote ${path}. Start the cluster with "sprintdb up".`]);
  },
});

function inOneLine(value: unknown): string {
  return JSON.stringify(value, null, 1).replace(/\n */g, ' ');
}
