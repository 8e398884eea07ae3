import { command, configOption, jsonOption } from './options.js';
import { report } from './output.js';

const STOP_MS = 5000;
const HAND_OVER_MS = 90_000;

export const downCommand = command({
  command: 'down [node]',
  describe: "Stop this machine's nodes, and keep their data",
  builder: (yargs) =>
    yargs
      .positional('node', { type: 'string', describe: 'Stop only this node, after it has handed over' })
      .options({ ...configOption, ...jsonOption })
      .example('$0 down', 'Stop every node')
      .example('$0 down data1 && $0 up data1', 'Restart data1 without failing a transaction'),
  handler: async ({ node, config: path, json }) => {
    const { loadConfig, nodeOf } = await import('../cluster/config/config.js');
    const { stopNode } = await import('../tools/local-cluster/stop-node.js');
    const config = loadConfig(path);
    const nodes = node === undefined ? config.nodes : [nodeOf(config, node)];
    // When all nodes stop, none is left to take over, so they skip the handover.
    const pids = await Promise.all(
      nodes.map((each) =>
        node === undefined ? stopNode(each, 'SIGINT', STOP_MS) : stopNode(each, 'SIGTERM', HAND_OVER_MS),
      ),
    );
    const stopped = nodes.filter((_, index) => pids[index] !== undefined).map(({ name }) => name);
    report(json, { stopped }, [stopped.length > 0 ? `Stopped ${stopped.join(', ')}.` : 'Nothing was running.']);
  },
});
