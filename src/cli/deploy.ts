import { command, configOption, jsonOption, relocationTimeoutOption } from './options.js';
import { report } from './output.js';

export const deployCommand = command({
  command: 'deploy',
  describe: 'Load the procedures anew on every data node, and switch to them at one point',
  builder: (yargs) =>
    yargs
      .options({
        'skip-down': { type: 'boolean', default: false, describe: 'Go ahead without the data nodes that are down' },
        ...configOption,
        timeout: { ...relocationTimeoutOption.timeout, default: 60 },
        ...jsonOption,
      })
      .epilogue('Copy the new files to every data node first. If any cannot load them, nothing changes.')
      .example('$0 deploy', 'Return when every new transaction runs the new code'),
  handler: async ({ config, skipDown, timeout, json }) => {
    const { loadConfig } = await import('../cluster/config/config.js');
    const { dialCluster } = await import('../cluster/connect/dial.js');
    const { Database } = await import('../client/database.js');
    // `connect` would run the new module in this process, before any node has tried it.
    const database = new Database(await dialCluster(loadConfig(config)));
    const result = await database.deploy({ skipDown, timeoutMs: timeout * 1000 }).finally(() => database.close());
    const { version, previous, nodes, skipped } = result;
    const replaced = previous === null ? '' : previous === version ? ', as before' : `, in place of ${previous}`;
    report(json, result, [
      `Version ${version} of the procedures is deployed on ${nodes.join(', ')}${replaced}.`,
      ...skipped.map((node) => `${node} is down. Give it the same files before you start it.`),
    ]);
  },
});
