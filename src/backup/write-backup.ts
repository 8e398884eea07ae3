// `db.backup`. It writes the same file as the command does, but silently, and leaves the application's thread free.

import { resolve } from 'node:path';
import { sealBackup } from './backup-file.js';
import { checkCancelled, type Job } from './job.js';
import { mergeOnAnotherThread } from './merge.js';
import { fetchShards } from './shard-files.js';
import type { Source } from './source.js';
import { type FileSummary, writeTarget } from './target-file.js';

export function writeBackup(
  source: Source,
  target: string,
  overwrite: boolean,
  limits: Pick<Job, 'timeoutMs' | 'signal'>,
): Promise<FileSummary> {
  const job: Job = { ...limits, progress: () => {}, note: () => {} };
  return writeTarget(resolve(target), overwrite, async (folder) => {
    const merged = await mergeOnAnotherThread(await fetchShards(source, folder, job));
    await sealBackup(merged.path, merged.catalog.placements);
    checkCancelled(job);
    return merged;
  });
}
