import { command } from './options.js';
import { loadOptions, runJob } from './target.js';

export const restoreCommand = command({
  command: 'restore <file>',
  describe: 'Load a backup into an empty database of any size',
  builder: (yargs) =>
    yargs
      .positional('file', { type: 'string', demandOption: true, describe: 'A backup, or - for standard input' })
      .nargs('file', 1)
      .options(loadOptions)
      .example('$0 restore monday.backup', 'Into the running cluster')
      .example('$0 restore monday.backup --data ./data --shards 3', 'Into a new embedded database'),
  handler: async (args) => {
    const { restoreFile } = await import('../tools/transfer/import/import.js');
    await runJob('Restored', args, (open, job) => restoreFile(open, args.file, job, args));
  },
});
