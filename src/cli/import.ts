import { SprintError } from '../runtime/sprint-error.js';
import { command, wholeNumber } from './options.js';
import { loadOptions, runJob } from './target.js';

const csv = { group: 'CSV:', requiresArg: true, implies: 'table' } as const;

export const importCommand = command({
  command: 'import <file>',
  describe: 'Bring in a SQLite file, a SQL script or a CSV: all of it, or nothing',
  builder: (yargs) =>
    yargs
      .positional('file', { type: 'string', demandOption: true, describe: 'The file, or - for standard input' })
      .nargs('file', 1)
      .options({
        ...loadOptions,
        encoding: {
          type: 'string',
          requiresArg: true,
          describe: "A script's or CSV's code page, such as windows-1252",
        },
        table: { group: csv.group, type: 'string', requiresArg: true, describe: 'The table to add to, or to create' },
        delimiter: { ...csv, type: 'string', coerce: delimiterOf, describe: 'One character, or "tab"' },
        decimal: { ...csv, choices: ['.', ','] as const, describe: 'The decimal mark' },
        'header-line': {
          ...csv,
          type: 'number',
          coerce: wholeNumber('--header-line', 0),
          describe: 'The line that names the columns, or 0 if none does',
        },
        'last-line': { ...csv, type: 'number', coerce: wholeNumber('--last-line', 1), describe: 'Where the rows end' },
        'skip-unknown': {
          ...csv,
          requiresArg: false,
          type: 'boolean',
          describe: 'Leave out columns that the table lacks',
        },
      })
      .example('$0 import app.db --data ./data', 'From SQLite to an embedded database')
      .example('$0 import people.csv --table person', 'Into a table of the cluster'),
  handler: async (args) => {
    const { importFile } = await import('../tools/transfer/import/import.js');
    await runJob('Imported', args, (open, job) => importFile(open, args.file, job, args));
  },
});

function delimiterOf(text: string): string {
  if (text === 'tab' || text === '\\t') return '\t';
  if (/^[^"\r\n]$/u.test(text)) return text;
  throw new SprintError('MISUSE', '--delimiter takes one character other than a quote, or "tab".');
}
