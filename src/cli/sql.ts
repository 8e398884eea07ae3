import { homedir } from 'node:os';
import { join } from 'node:path';
import { SprintError } from '../runtime/sprint-error.js';
import { command, wholeNumber } from './options.js';
import { printable } from './output.js';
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
        'single-transaction': { type: 'boolean', describe: 'Commit the whole script, or none of it' },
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
      .epilogue('A script stops at its first error, and exits with 1. In the shell, .help lists the commands.')
      .example('$0 sql --data ./data', 'A shell on an embedded database')
      .example('$0 sql --csv -c "SELECT * FROM account"', 'One query on the cluster')
      .example('$0 sql --single-transaction < migration.sql', 'A script, all or nothing')
      .example('$0 sql -c .dump > shop.sql', 'The database as a script'),
  handler: async (args) => {
    const { Shell } = await import('../tools/shell/shell.js');
    const { JsonDocument, Printer } = await import('../tools/shell/printer.js');
    const { runInteractively, runScript } = await import('../tools/shell/input.js');
    const { textOf } = await import('../tools/shell/entries.js');
    const write = (text: string) => new Promise<void>((resolve) => process.stdout.write(text, () => resolve()));
    const interactive = args.command === undefined && process.stdin.isTTY === true;
    if (interactive && args.singleTransaction) {
      throw new SprintError(
        'MISUSE',
        '--single-transaction is for a script, from -c or a pipe. In the shell, type BEGIN.',
      );
    }
    const csv = args.raw ? 'raw-csv' : 'csv';
    const document = args.json && !interactive ? new JsonDocument() : undefined;
    const format = args.json ? 'json' : args.csv ? csv : 'table';
    const output =
      document ?? new Printer(write, format, { printsChanges: interactive, isTerminal: process.stdout.isTTY });
    const database = await openTarget(args, args.timeout * 1000);
    try {
      const shell = new Shell(database, output, {
        transactionMs: TRANSACTION_TIMEOUTS * args.timeout * 1000,
        note: (line) => console.error(printable(line)),
      });
      const script = () => runScript(shell, args.command === undefined ? textOf(process.stdin) : [args.command]);
      if (interactive)
        await runInteractively(shell, process.env.SPRINTDB_HISTORY ?? join(homedir(), '.sprintdb_history'));
      else await (args.singleTransaction ? shell.asOneTransaction(script) : script());
    } finally {
      await database.close();
    }
    await document?.writeTo(write);
  },
});
