// The target is the database that the shell, import, export, backup and restore work on: either a cluster (--config) or
// an embedded database (--data). This file has the options that choose it, and runs a transfer job on it.

import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Job, Summary } from '../backup/job.js';
import type { Database } from '../client/database.js';
import { exitOnSignals } from '../runtime/process/at-exit.js';
import { SprintError } from '../runtime/sprint-error.js';
import { counted } from '../tools/harness/figures.js';
import { say, update } from '../tools/harness/progress.js';
import type { ExportOptions } from '../tools/transfer/export/export.js';
import { configOption, jsonOption, wholeNumber } from './options.js';
import { printable, report } from './output.js';

export const targetOptions = {
  config: {
    ...configOption.config,
    default: undefined,
    defaultDescription: configOption.config.default,
    conflicts: 'data',
  },
  data: { type: 'string', requiresArg: true, describe: "An embedded database's folder, instead of a cluster" },
  ...jsonOption,
} as const;

export const shardsOption = {
  shards: {
    type: 'number',
    requiresArg: true,
    implies: 'data',
    defaultDescription: '1',
    describe: 'For a new --data folder',
    coerce: wholeNumber('--shards', 1),
  },
} as const;

export const jobOptions = {
  ...targetOptions,
  timeout: {
    type: 'number',
    default: 3600,
    describe: 'Seconds to allow',
    coerce: wholeNumber('--timeout', 1, 604_800),
  },
} as const;

export const loadOptions = {
  ...jobOptions,
  ...shardsOption,
  'discard-unfinished': { type: 'boolean', describe: 'First drop the tables of a large load that was cut short' },
} as const;

export const saveOptions = {
  ...jobOptions,
  force: { type: 'boolean', default: false, describe: 'Replace the file if it exists' },
} as const;

interface Target {
  readonly config?: string | undefined;
  readonly data?: string | undefined;
  readonly shards?: number | undefined;
}

export interface JobArguments extends Target {
  readonly file: string;
  readonly json: boolean;
  readonly timeout: number;
}

interface SaveArguments extends JobArguments, Pick<ExportOptions, 'table' | 'raw'> {
  readonly force: boolean;
}

/** Opening a missing folder would create a database, so a command with a mistyped name would work on an empty one. */
export function checkExists({ data }: Target): void {
  if (data !== undefined && !existsSync(join(data, 'store')))
    throw new SprintError('CONFIG', `${data} holds no database.`);
}

export async function openTarget(
  { config, data, shards }: Target,
  timeoutMs?: number,
  signal?: AbortSignal,
): Promise<Database> {
  const { connect, open } = await import('../client/index.js');
  if (data !== undefined) return open(data, { shards, timeoutMs, signal });
  return connect(configPathOf(config), { timeoutMs, signal });
}

export function configPathOf(config: string | undefined): string {
  const path = config ?? configOption.config.default;
  if (config !== undefined || existsSync(path)) return path;
  throw new SprintError(
    'CONFIG',
    `There is no ${path}. Name a cluster with --config, or a folder with --data.\n` +
      'For an embedded database, add "--data ./data". For a cluster on this machine, first run "sprintdb init" and "sprintdb up".',
  );
}

export function jobOf({ timeout }: JobArguments): Job {
  return {
    timeoutMs: timeout * 1000,
    progress: (line) => update(printable(line)),
    note: (line) => say(printable(line)),
  };
}

type Work<Result> = (open: () => Promise<Database>, job: Job) => Promise<Result>;

/** Runs a transfer job. It opens the database when `work` asks for it, and closes it afterwards. */
export async function withJob<Result>(target: JobArguments, work: Work<Result>): Promise<Result> {
  exitOnSignals();
  (await import('../runtime/sqlite-binary.js')).loadSqlite();
  let database: Database | undefined;
  try {
    return await work(async () => {
      database = await openTarget(target);
      return database;
    }, jobOf(target));
  } finally {
    if (process.stderr.isTTY) update('');
    await database?.close();
  }
}

/** Runs a transfer job, and prints a summary that begins with `verb`, such as "Imported". */
export async function runJob(
  verb: string,
  target: JobArguments,
  work: Work<Summary & { readonly at?: string }>,
  dataOnStdout = false,
): Promise<void> {
  const startedMs = performance.now();
  const summary = await withJob(target, work);
  const seconds = Math.round((performance.now() - startedMs) / 100) / 10;
  const moment = summary.at === undefined ? '' : `, as of ${summary.at},`;
  const line = `${verb} ${counted(summary.rows, 'row')} of ${counted(summary.tables, 'table')}${moment} in ${seconds} s.`;
  if (dataOnStdout) say(line);
  else report(target.json, { file: target.file, ...summary, seconds }, [line]);
}

export async function saveTo(target: SaveArguments, backup: boolean): Promise<void> {
  const { file, table, raw, force } = target;
  const piped = file === '-';
  if (piped && process.stdout.isTTY)
    throw new SprintError('MISUSE', 'Standard output is a terminal. Pipe it, or name a file.');
  if (piped && target.json) throw new SprintError('MISUSE', 'The file goes to standard output, so leave --json out.');
  checkExists(target);
  const { exportFile } = await import('../tools/transfer/export/export.js');
  await runJob(
    backup ? 'Backed up' : 'Exported',
    target,
    async (open, job) => exportFile(await open(), file, job, { backup, overwrite: force, table, raw }),
    piped,
  );
}
