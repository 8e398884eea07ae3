import { homedir } from 'node:os';
import { join } from 'node:path';
import { command, wholeNumber } from './options.js';
import { openTarget, shardsOption, targetOptions } from './target.js';

/** A transaction that is typed by hand may take this many times a statement's timeout. */
const TRANSACTION_TIMEOUTS = 10;

/** Counts the -c options. yargs keeps only the last of a repeated option, which would silently drop statements. */
function commandsIn(words: readonly string[]): number {
  return words.filter((word) => /^(-c|--command)(=|$)/.test(word)).length;
}

export const sqlCommand = command({
  command: 'sql',
  describe: 'Run SQL: in a shell, from -c, or from a pipe',
  builder: (yargs) =>
    yargs
      .options({
        command: { alias: 'c', type: 'string', requiresArg: true, describe: 'Run these statements, and leave' },
        ...targetOptions,
        ...shardsOption,
        csv: { type: 'boolean', describe: 'Print CSV that is safe to open in a spreadsheet' },
        raw: { type: 'boolean', implies: 'csv', describe: 'With --csv: leave text exactly as it is' },
        timeout: {
          type: 'number',
          default: 30,
          describe: `Seconds for a statement; a transaction gets ${TRANSACTION_TIMEOUTS} times as long`,
          coerce: wholeNumber('--timeout', 1, 86_400),
        },
      })
      .check(({ csv, json }) => !(csv && json) || 'Choose --csv or --json')
      .check(() => commandsIn(process.argv) < 2 || 'Give -c once, with a semicolon between statements')
      .epilogue('A script stops at its first error, and exits with 1.')
      .example('$0 sql --data ./data', 'A shell on an embedded database')
      .example('$0 sql --csv -c "SELECT * FROM account"', 'One query on the cluster')
      .example('$0 sql < migration.sql', 'A script'),
  handler: async (args) => {
    const { Shell } = await import('../tools/shell/shell.js');
    const { JsonDocument, Printer } = await import('../tools/shell/printer.js');
    const { runInteractively, runScript, textOf } = await import('../tools/shell/input.js');
    const write = (text: string) => new Promise<void>((resolve) => process.stdout.write(text, () => resolve()));
    const interactive = args.command === undefined && process.stdin.isTTY === true;
    const csv = args.raw ? 'raw-csv' : 'csv';
    const document = args.json && !interactive ? new JsonDocument() : undefined;
    const output = document ?? new Printer(write, args.json ? 'json' : args.csv ? csv : 'table', interactive);
    const database = await openTarget(args, args.timeout * 1000);
    try {
      const shell = new Shell(database, output, { transactionMs: TRANSACTION_TIMEOUTS * args.timeout * 1000 });
      if (interactive)
        await runInteractively(shell, process.env.SPRINTDB_HISTORY ?? join(homedir(), '.sprintdb_history'));
      else await runScript(shell, args.command === undefined ? textOf(process.stdin) : [args.command]);
    } finally {
      await database.close();
    }
    await document?.writeTo(write);
  },
});
