import { SprintError } from '../runtime/sprint-error.js';
import { command } from './options.js';
import { describePeriods, report } from './output.js';
import { type JobArguments, jobOf, openTarget, saveOptions, saveTo } from './target.js';
import { parseDuration } from './times.js';

const DEFAULT_KEEP = '7d';

export const backupCommand = command({
  command: 'backup <file>',
  describe: 'Write one consistent copy, or keep a folder that can restore any moment',
  builder: (yargs) =>
    yargs
      .positional('file', {
        type: 'string',
        demandOption: true,
        describe: 'The backup to write, or - for standard output. With --follow, a folder',
      })
      .nargs('file', 1)
      .options({
        ...saveOptions,
        follow: { type: 'boolean', describe: 'Keep a base copy and the log since, until stopped' },
        keep: {
          type: 'string',
          requiresArg: true,
          implies: 'follow',
          defaultDescription: DEFAULT_KEEP,
          describe: 'How far back --follow keeps every moment, as in 12h or 30d',
        },
      })
      .example('$0 backup monday.backup', 'Back the cluster up while it serves')
      .example('$0 backup --follow backups --keep 30d', 'Back it up continuously'),
  handler: (args) => (args.follow ? followInto(args, args.keep ?? DEFAULT_KEEP) : saveTo(args, true)),
});

async function followInto(args: JobArguments, keep: string): Promise<void> {
  const keepMs = parseDuration('--keep', keep);
  if (args.file === '-')
    throw new SprintError('MISUSE', '--follow needs a folder, and cannot write to standard output.');
  if (args.data !== undefined) {
    throw new SprintError(
      'MISUSE',
      "--follow needs a cluster, since only one process can open an embedded database's folder. In that process, call db.backup(file).",
    );
  }
  const stopping = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
    process.on(signal, () => (stopping.signal.aborted ? process.exit(1) : stopping.abort()));
  }
  const [{ follow }, { Database }] = await Promise.all([
    import('../backup/continuous/follow.js'),
    import('../client/database.js'),
  ]);
  let opened: Awaited<ReturnType<typeof openTarget>> | undefined;
  const open = async () => {
    opened = await openTarget(args, undefined, stopping.signal);
    return Database.sourceOf(opened);
  };
  try {
    const { periods, gaps, lines } = describePeriods(
      await follow(open, args.file, jobOf(args), { keepMs, stop: stopping.signal }),
    );
    report(args.json, { file: args.file, periods, gaps }, ['Stopped.', ...lines]);
  } finally {
    await opened?.close();
  }
}
