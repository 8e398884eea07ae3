// Records which process runs a node. The operating system reuses process ids, so the file also records when the process
// started and which folder it serves. A stale or copied file therefore matches no process.

import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, realpathSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import * as v from 'valibot';
import { replaceFile } from '../../runtime/process/files.js';

const FILE = 'process.json';

const entry = v.pipe(
  v.string(),
  v.parseJson(),
  v.object({ pid: v.pipe(v.number(), v.integer(), v.minValue(1)), started: v.string(), folder: v.string() }),
);

function readIfPresent(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return undefined;
  }
}

/** Identifies when a process started, to tell it from others that had the same id. Undefined if it has ended. */
export function startOf(pid: number): string | undefined {
  if (!existsSync('/proc/self/stat')) {
    const { stdout } = spawnSync('ps', ['-o', 'state=,lstart=', '-p', `${pid}`], {
      encoding: 'utf8',
      env: { ...process.env, LC_ALL: 'C', TZ: 'UTC' },
    });
    return /^\s*[^Z\s]\S*\s+(.+)/.exec(stdout ?? '')?.[1];
  }
  const stat = readIfPresent(`/proc/${pid}/stat`);
  // The fields are counted from the end of the command's name, because that name may contain spaces.
  const { 0: state, 17: threads, 19: ticks } = stat?.slice(stat.lastIndexOf(')') + 2).split(' ') ?? [];
  // Until its last thread is gone, a dead process still holds its port and its lock.
  if (ticks === undefined || (state === 'Z' && Number(threads) <= 1)) return undefined;
  return `${readIfPresent('/proc/sys/kernel/random/boot_id')?.trim()} ${ticks}`;
}

/** Call this only while holding the folder's lock. Returns a function that removes the file. */
export function writePidFile(folder: string): () => void {
  const { pid } = process;
  replaceFile(join(folder, FILE), JSON.stringify({ pid, started: startOf(pid), folder: realpathSync(folder) }));
  return () => rmSync(join(folder, FILE), { force: true });
}

export function runningPid(folder: string): number | undefined {
  const { success, output } = v.safeParse(entry, readIfPresent(join(folder, FILE)));
  return success && output.folder === realpathSync(folder) && output.started === startOf(output.pid)
    ? output.pid
    : undefined;
}
