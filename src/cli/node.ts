import { command, configOption } from './options.js';

export const nodeCommand = command({
  command: 'node <name>',
  describe: 'Run one node in the foreground',
  builder: (yargs) =>
    yargs
      .positional('name', { type: 'string', demandOption: true, describe: 'A node in the configuration' })
      .options(configOption)
      .epilogue('SIGTERM hands shards and leadership over first. Ctrl-C stops at once.')
      .example('$0 node log1', 'Run log1, with its log on standard output'),
  handler: async ({ name, config }) => {
    const { loadConfig } = await import('../cluster/config/config.js');
    const { NodeHost } = await import('../cluster/node/node-host.js');
    const { runNodeProcess } = await import('../cluster/node/node-process.js');
    try {
      await runNodeProcess(new NodeHost(loadConfig(config), name));
    } finally {
      // A procedures module may have left a timer, which would keep a stopped node's process running.
      setImmediate(() => process.exit());
    }
  },
});
