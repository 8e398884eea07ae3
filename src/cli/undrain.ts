import { command, configOption, jsonOption } from './options.js';
import { report } from './output.js';

export const undrainCommand = command({
  command: 'undrain <node>',
  describe: 'Let a drained data node take shards again',
  builder: (yargs) =>
    yargs
      .positional('node', { type: 'string', demandOption: true, describe: 'A data node' })
      .options({ ...configOption, ...jsonOption })
      .example('$0 undrain data1', 'Put data1 back in service, ready for "rebalance"'),
  handler: async ({ node, config, json }) => {
    const { connect } = await import('../client/index.js');
    const database = await connect(config);
    await database.undrain(node).finally(() => database.close());
    report(json, { undrained: node }, [`${node} takes shards again. "sprintdb rebalance" gives it its share.`]);
  },
});
