import { command, configOption, jsonOption, relocationTimeoutOption } from './options.js';
import { report } from './output.js';

export const drainCommand = command({
  command: 'drain <node>',
  describe: 'Move every shard off a data node, while they serve',
  builder: (yargs) =>
    yargs
      .positional('node', { type: 'string', demandOption: true, describe: 'A data node' })
      .options({ ...configOption, ...relocationTimeoutOption, ...jsonOption })
      .example('$0 drain data1', 'Empty data1 before its machine is taken away'),
  handler: async ({ node, config, timeout, json }) => {
    const { connect } = await import('../client/index.js');
    const database = await connect(config);
    await database.drain(node, { timeoutMs: timeout * 1000 }).finally(() => database.close());
    report(json, { drained: node }, [`${node} serves no shard.`]);
  },
});
