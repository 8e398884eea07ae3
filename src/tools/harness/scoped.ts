// Things that a benchmark starts, and must not leave behind.

import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { atExit } from '../../runtime/process/at-exit.js';

export type Defer = (clean: () => unknown) => void;

/** Runs `body`, and then what it deferred, last first. */
export async function scoped<Result>(body: (defer: Defer) => Promise<Result>): Promise<Result> {
  const deferred: (() => unknown)[] = [];
  try {
    return await body((clean) => deferred.push(clean));
  } finally {
    for (const clean of deferred.reverse()) await clean();
  }
}

/** It is removed even if the process exits first. */
export function temporaryFolder(defer: Defer): string {
  const folder = mkdtempSync(join(tmpdir(), 'sprintdb-bench-'));
  defer(atExit(() => rmSync(folder, { recursive: true, force: true, maxRetries: 5 })));
  return folder;
}
