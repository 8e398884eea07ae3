import { SprintError } from '../runtime/sprint-error.js';
import { command, configOption, jsonOption } from './options.js';
import { report } from './output.js';

export const killCommand = command({
  command: 'kill <node>',
  describe: 'Crash a node on this machine, as kill -9 does',
  builder: (yargs) =>
    yargs
      .positional('node', { type: 'string', demandOption: true, describe: 'A node in the configuration' })
      .options({ ...configOption, ...jsonOption })
      .example('$0 kill data1', "See data1's shards come back elsewhere"),
  handler: async ({ node, config, json }) => {
    const { loadConfig, nodeOf } = await import('../cluster/config/config.js');
    const { stopNode } = await import('../tools/local-cluster/stop-node.js');
    const pid = await stopNode(nodeOf(loadConfig(config), node), 'SIGKILL');
    if (pid === undefined) {
      throw new SprintError('MISUSE', `${node} is not running on this machine. "sprintdb up ${node}" starts it.`);
    }
    report(json, { node, pid }, [`Killed ${node} (pid ${pid}). "sprintdb up ${node}" brings it back.`]);
  },
});
