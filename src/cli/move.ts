import { command, configOption, jsonOption, relocationTimeoutOption, wholeNumber } from './options.js';
import { report } from './output.js';

export const moveCommand = command({
  command: 'move <shard>',
  describe: 'Move a shard to another data node, while it serves',
  builder: (yargs) =>
    yargs
      .positional('shard', { type: 'number', demandOption: true, coerce: wholeNumber('The shard', 0) })
      .options({
        to: { type: 'string', demandOption: true, requiresArg: true, describe: 'A data node' },
        ...configOption,
        ...relocationTimeoutOption,
        ...jsonOption,
      })
      .example('$0 move 0 --to data2', 'Return when data2 serves shard 0'),
  handler: async ({ shard, to, config, timeout, json }) => {
    const { connect } = await import('../client/index.js');
    const database = await connect(config);
    await database.move(shard, to, { timeoutMs: timeout * 1000 }).finally(() => database.close());
    report(json, { shard, node: to }, [`Shard ${shard} is on ${to}.`]);
  },
});
