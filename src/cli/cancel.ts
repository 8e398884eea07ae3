import { SprintError } from '../runtime/sprint-error.js';
import { command, configOption, jsonOption } from './options.js';
import { report } from './output.js';

export const cancelCommand = command({
  command: 'cancel <id>',
  describe: "Cancel any client's transaction, and the statement that it is running",
  builder: (yargs) =>
    yargs
      .positional('id', { type: 'string', demandOption: true, describe: 'From the id column of sprintdb_activity' })
      .options({ ...configOption, ...jsonOption })
      .example('$0 cancel 5i5dvwkgmxe2185o4ms58y1rk-f0.2', 'Roll that transaction back, and free its locks'),
  handler: async ({ id, config, json }) => {
    const { connect } = await import('../client/index.js');
    const database = await connect(config);
    if (!(await database.cancel(id).finally(() => database.close()))) {
      throw new SprintError(
        'MISUSE',
        `Nothing was cancelled. Transaction ${id} has ended, is already committing, or never existed.`,
      );
    }
    report(json, { cancelled: id }, [`Transaction ${id} is cancelled, and has not committed.`]);
  },
});
