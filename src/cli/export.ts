import { command } from './options.js';
import { saveOptions, saveTo } from './target.js';

export const exportCommand = command({
  command: 'export <file>',
  describe: 'Write one consistent SQLite file, while writes go on',
  builder: (yargs) =>
    yargs
      .positional('file', { type: 'string', demandOption: true, describe: 'The file to write' })
      .options(saveOptions)
      .example('$0 export shop.db', 'Copy the cluster into a file that sqlite3 opens'),
  handler: (args) => saveTo(args, false),
});
