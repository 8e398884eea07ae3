import { command, wholeNumber } from './options.js';
import { configPathOf, shardsOption, targetOptions } from './target.js';

const path = { type: 'string', requiresArg: true } as const;

export const serveCommand = command({
  command: 'serve',
  describe: 'Serve the libSQL protocol, for clients in any language',
  builder: (yargs) =>
    yargs
      .options({
        config: targetOptions.config,
        data: targetOptions.data,
        ...shardsOption,
        procedures: { ...path, implies: 'data', describe: 'With --data: the module of procedures and SQL functions' },
        standbys: {
          type: 'number',
          implies: 'data',
          defaultDescription: '1',
          describe: 'With --data: 1 keeps a second copy in memory for long reads, and 0 saves that memory',
          coerce: wholeNumber('--standbys', 0, 1),
        },
        listen: { ...path, default: '127.0.0.1:8080', describe: 'HOST:PORT. Port 0 is any free one' },
        timeout: {
          type: 'number',
          default: 30,
          describe: 'Seconds for a transaction, or for a statement outside one',
          coerce: wholeNumber('--timeout', 1, 86_400),
        },
        'idle-timeout': {
          type: 'number',
          default: 10,
          describe: 'Seconds for which an open transaction waits for its client',
          coerce: wholeNumber('--idle-timeout', 1, 86_400),
        },
        'token-file': { ...path, defaultDescription: "the clients' token", describe: 'The token that callers need' },
        'read-token-file': {
          ...path,
          defaultDescription: 'SPRINTDB_READ_TOKEN',
          describe: 'A second token, which can only read',
        },
        'tls-cert': { ...path, implies: 'tls-key', describe: "A certificate, instead of the configuration's" },
        'tls-key': { ...path, implies: 'tls-cert', describe: "The certificate's key" },
        'trusted-network': { type: 'boolean', describe: 'Listen beyond loopback without TLS' },
        advertise: { ...path, describe: "Behind a load balancer: this server's own URL" },
      })
      .epilogue('SIGTERM and Ctrl-C let the requests and transactions under way finish. A second one stops at once.')
      .example('$0 serve --data ./data', 'An embedded database, at http://127.0.0.1:8080')
      .example('$0 serve --listen 127.0.0.1:8081', 'The cluster of cluster.config.json'),
  handler: async (args) => {
    const { config, data, shards, standbys = 1, procedures } = args;
    const target = data === undefined ? { config: configPathOf(config) } : { data, shards, standbys, procedures };
    const { runServerProcess } = await import('../server/server-process.js');
    try {
      await runServerProcess(target, args);
    } finally {
      // A procedures module may have left a timer, which would keep the process running.
      setImmediate(() => process.exit());
    }
  },
});
