import { command } from './options.js';
import { saveOptions, saveTo } from './target.js';

export const exportCommand = command({
  command: 'export <file>',
  describe: 'Write one consistent SQLite file, .sql script or .csv, while writes go on',
  builder: (yargs) =>
    yargs
      .positional('file', {
        type: 'string',
        demandOption: true,
        describe: 'The file to write, or - for standard output',
      })
      .nargs('file', 1)
      .options({
        ...saveOptions,
        table: { group: 'CSV:', type: 'string', requiresArg: true, describe: 'The table or view to write' },
        raw: {
          group: 'CSV:',
          type: 'boolean',
          describe: 'Leave text exactly as it is, even if it looks like a formula',
        },
      })
      .example('$0 export shop.db', 'Copy the cluster into a file that sqlite3 opens')
      .example('$0 export people.csv --table person', 'One table, for a spreadsheet'),
  handler: (args) => saveTo(args, false),
});
