import { command } from './options.js';
import { saveOptions, saveTo } from './target.js';

export const backupCommand = command({
  command: 'backup <file>',
  describe: 'Write one consistent copy, with its placements and a checksum',
  builder: (yargs) =>
    yargs
      .positional('file', {
        type: 'string',
        demandOption: true,
        describe: 'The backup to write, or - for standard output',
      })
      .nargs('file', 1)
      .options(saveOptions)
      .example('$0 backup monday.backup', 'Back the cluster up while it serves'),
  handler: (args) => saveTo(args, true),
});
