import { MAX_SHARDS } from '../log-service/limits.js';
import { update } from '../tools/harness/progress.js';
import { command, wholeNumber } from './options.js';
import { report } from './output.js';
import { checkExists, openTarget, targetOptions } from './target.js';

export const reshardCommand = command({
  command: 'reshard',
  describe: 'Change the number of shards, while the database serves',
  builder: (yargs) =>
    yargs
      .options({
        shards: {
          type: 'number',
          demandOption: true,
          requiresArg: true,
          describe: `The new number of shards, from 1 to ${MAX_SHARDS}`,
          coerce: wholeNumber('--shards', 1, MAX_SHARDS),
        },
        ...targetOptions,
      })
      .epilogue(
        'Leave "shards" in the configuration as it is. If this command is stopped, a cluster goes on by itself, and an ' +
          'embedded database whenever it is open. Run the command again to wait for the end.',
      )
      .example('$0 reshard --shards 8', 'Return when the cluster has eight shards'),
  handler: async ({ shards, config, data, json }) => {
    checkExists({ data });
    const startedMs = performance.now();
    const database = await openTarget({ config, data });
    let last = { from: shards, to: shards, movedSlots: 0, totalSlots: 0, copiedRows: 0 };
    const onProgress = (progress: typeof last): void => {
      last = progress;
      update(`${last.copiedRows} rows copied, ${last.movedSlots} of ${last.totalSlots} slots moved`);
    };
    try {
      await database.reshard(shards, { onProgress });
    } finally {
      if (process.stderr.isTTY) update('');
      await database.close();
    }
    const seconds = Math.round((performance.now() - startedMs) / 100) / 10;
    const { from, movedSlots, copiedRows } = last;
    const line =
      movedSlots === 0
        ? `The database has ${shards} shards already.`
        : `Went from ${from} to ${shards} shards in ${seconds} s: ${copiedRows} rows copied, ${movedSlots} slots moved.`;
    report(json, { from, to: shards, movedSlots, copiedRows, seconds }, [line]);
  },
});
