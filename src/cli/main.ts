#!/usr/bin/env node

// The `sprintdb` command. Each subcommand has a file that declares its options. That file imports the code that does
// the work only when the subcommand runs, so that every command starts quickly.

import { readFileSync } from 'node:fs';
import yargs from 'yargs';
import { hideBin } from 'yargs/helpers';
import { isError } from '../runtime/realm.js';
import { SprintError } from '../runtime/sprint-error.js';
import { backupCommand } from './backup.js';
import { cancelCommand } from './cancel.js';
import { chaosCommand } from './chaos.js';
import { compareCommand } from './compare.js';
import { dashboardCommand } from './dashboard.js';
import { deployCommand } from './deploy.js';
import { downCommand } from './down.js';
import { drainCommand } from './drain.js';
import { exportCommand } from './export.js';
import { importCommand } from './import.js';
import { initCommand } from './init.js';
import { killCommand } from './kill.js';
import { microbenchCommand } from './microbench.js';
import { moveCommand } from './move.js';
import { nodeCommand } from './node.js';
import { printable } from './output.js';
import { rebalanceCommand } from './rebalance.js';
import { reshardCommand } from './reshard.js';
import { restoreCommand } from './restore.js';
import { serveCommand } from './serve.js';
import { sqlCommand } from './sql.js';
import { statusCommand } from './status.js';
import { tpccCommand } from './tpcc.js';
import { undrainCommand } from './undrain.js';
import { upCommand } from './up.js';

const { version } = JSON.parse(readFileSync(new URL('../../../package.json', import.meta.url), 'utf8'));

const commandLine = yargs(hideBin(process.argv))
  .scriptName('sprintdb')
  .command(initCommand)
  .command(nodeCommand)
  .command(upCommand)
  .command(downCommand)
  .command(killCommand)
  .command(statusCommand)
  .command(dashboardCommand)
  .command(cancelCommand)
  .command(moveCommand)
  .command(drainCommand)
  .command(undrainCommand)
  .command(rebalanceCommand)
  .command(deployCommand)
  .command(reshardCommand)
  .command(sqlCommand)
  .command(serveCommand)
  .command(importCommand)
  .command(exportCommand)
  .command(backupCommand)
  .command(restoreCommand)
  .command(tpccCommand)
  .command(microbenchCommand)
  .command(compareCommand)
  .command(chaosCommand)
  .demandCommand(1, 'Name a command')
  .recommendCommands()
  .strict()
  .parserConfiguration({ 'duplicate-arguments-array': false })
  .example('$0 init && $0 up', 'Start a cluster on this machine')
  .version(version)
  .alias('help', 'h')
  .wrap(Math.min(110, process.stdout.columns || 110))
  .fail((message, error) => {
    // When a `check` fails, yargs passes its message as the error too, so test for a real error.
    if (isError(error)) throw error;
    throw new SprintError('MISUSE', `${message.replace(/[.]$/, '')}\nAdd --help for the options and an example.`);
  });

// A reader such as `head` may close the pipe early. That is not a failure, and must not leave a script half run.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code === 'EPIPE') return;
  console.error(`sprintdb: Stopped, because the output cannot be written: ${error.message}`);
  process.exit(1);
});

try {
  await commandLine.parseAsync();
} catch (error) {
  const { message, stack, code } = error as NodeJS.ErrnoException;
  const text = process.env.SPRINTDB_DEBUG ? String(stack) : message;
  console.error(`sprintdb: ${text.split('\n').map(printable).join('\n')}`);
  if (process.argv.includes('--json')) console.log(JSON.stringify({ error: { code, message } }));
  process.exitCode = 1;
}
