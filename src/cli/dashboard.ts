import { command, configOption, jsonOption, wholeNumber } from './options.js';
import { report } from './output.js';

export const dashboardCommand = command({
  command: 'dashboard',
  describe: 'Serve a live, read-only page of the cluster on this machine',
  builder: (yargs) =>
    yargs
      .options({
        ...configOption,
        port: {
          type: 'number',
          default: 0,
          defaultDescription: 'a free one',
          coerce: wholeNumber('--port', 0, 65_535),
        },
        ...jsonOption,
      })
      .example('$0 dashboard --port 7100', 'Serve the page at http://127.0.0.1:7100/ until Ctrl-C'),
  handler: async ({ config, port, json }) => {
    const { loadConfig } = await import('../cluster/config/config.js');
    const { startDashboard } = await import('../tools/dashboard/dashboard.js');
    const { url } = await startDashboard(loadConfig(config), { port });
    report(json, { url }, [`The dashboard is at ${url}`]);
  },
});
