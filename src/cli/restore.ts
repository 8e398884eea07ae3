import { counted } from '../tools/harness/figures.js';
import { say } from '../tools/harness/progress.js';
import { command } from './options.js';
import { describePeriods, report } from './output.js';
import { type JobArguments, loadOptions, runJob, withJob } from './target.js';
import { parseMoment } from './times.js';

export const restoreCommand = command({
  command: 'restore <file>',
  describe: 'Load a backup into an empty database of any size, or one of its tables into any database',
  builder: (yargs) =>
    yargs
      .positional('file', {
        type: 'string',
        demandOption: true,
        describe: 'A backup, - for standard input, or a folder of "backup --follow"',
      })
      .nargs('file', 1)
      .options({
        ...loadOptions,
        at: {
          type: 'string',
          requiresArg: true,
          defaultDescription: 'the latest',
          describe: "A folder's moment, in ISO 8601",
        },
        table: { type: 'string', requiresArg: true, describe: 'Restore only this table' },
        as: {
          type: 'string',
          requiresArg: true,
          implies: 'table',
          describe: "Put the table's rows in a plain table of this name",
        },
        replace: { type: 'boolean', implies: 'table', describe: 'Replace a table of that name' },
        check: { type: 'boolean', conflicts: 'table', describe: 'Verify the backup, and load nothing' },
      })
      .example('$0 restore monday.backup', 'Into the running cluster')
      .example('$0 restore monday.backup --data ./data --shards 3', 'Into a new embedded database')
      .example('$0 restore backups --at 2030-01-31T14:05:00Z', 'As of a moment')
      .example('$0 restore backups --table orders --as old_orders', 'One table, beside the present one'),
  handler: async (args) => {
    const moment = args.at === undefined ? undefined : parseMoment('--at', args.at);
    const atMs = moment?.timeMs;
    if (moment?.isLocal)
      say(`--at names no zone, so it is read as this machine's time: ${new Date(moment.timeMs).toISOString()}.`);
    if (args.check) return check(args, atMs);
    const { restoreFile } = await import('../tools/transfer/import/restore.js');
    await runJob('Restored', args, (open, job) => restoreFile(open, args.file, job, { ...args, atMs }));
  },
});

async function check(args: JobArguments, atMs: number | undefined): Promise<void> {
  const { checkBackup } = await import('../tools/transfer/import/restore.js');
  const { periods: held, ...summary } = await withJob(args, (_, job) => checkBackup(args.file, job, atMs));
  const { lines = [], ...periods } = held ? describePeriods(held) : {};
  const contents = `${counted(summary.rows, 'row')} of ${counted(summary.tables, 'table')}`;
  const verdict = `${args.file} is intact. It has ${contents}${summary.at ? ` as of ${summary.at}` : ''}.`;
  report(args.json, { file: args.file, ...summary, ...periods }, [verdict, ...lines]);
}
