import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { SprintError } from '../runtime/sprint-error.js';
import { command, configOption, jsonOption, wholeNumber } from './options.js';
import { aligned, report } from './output.js';

export const upCommand = command({
  command: 'up [node]',
  describe: "Start this machine's nodes in the background, and wait until they are ready",
  builder: (yargs) =>
    yargs
      .positional('node', { type: 'string', describe: 'Start only this node' })
      .options({
        ...configOption,
        timeout: { type: 'number', default: 120, describe: 'Seconds to wait', coerce: wholeNumber('--timeout', 1) },
        ...jsonOption,
      })
      .example('$0 up', 'Start every node that is not running')
      .example('$0 up data1', 'Bring data1 back'),
  handler: async ({ node, config: path, timeout, json }) => {
    const { loadConfig, nodeOf } = await import('../cluster/config/config.js');
    const { logFileOf } = await import('../cluster/node/log-file.js');
    const { launchNodes, nodesOfThisMachine } = await import('../tools/local-cluster/launcher.js');
    const config = loadConfig(path);
    const nodes = node === undefined ? await nodesOfThisMachine(config) : [nodeOf(config, node)];
    if (nodes.length === 0) {
      throw new SprintError(
        'CONFIG',
        'No node has an address of this machine. Name the one to start: sprintdb up NODE',
      );
    }
    const launched = await launchNodes(config, nodes, {
      command: [fileURLToPath(new URL('./main.js', import.meta.url)), 'node', '--config', resolve(path)],
      timeoutMs: timeout * 1000,
    });
    const rows = launched.map(({ name, pid, started, waitingFor }) => [
      name,
      started ? 'started' : 'already running',
      `pid ${pid}`,
      logFileOf(nodeOf(config, name)),
      waitingFor === null ? 'ready' : `waiting for ${waitingFor}`,
    ]);
    report(json, { nodes: launched }, aligned(rows));
  },
});
