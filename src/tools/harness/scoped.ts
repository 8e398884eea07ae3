// Cleans up the processes, connections and folders that a benchmark creates.

import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { atExit } from '../../runtime/process/at-exit.js';

export type Defer = (clean: () => unknown) => void;

/** Runs `body`, and then the clean-up steps that it deferred, in reverse order. */
export async function scoped<Result>(body: (defer: Defer) => Promise<Result>): Promise<Result> {
  const deferred: (() => unknown)[] = [];
  try {
    return await body((clean) => deferred.push(clean));
  } finally {
    for (const clean of deferred.reverse()) await clean();
  }
}

/** Creates a folder that is removed at the end of the scope, or when the process exits if that comes first. */
export function temporaryFolder(defer: Defer): string {
  const folder = mkdtempSync(join(tmpdir(), 'sprintdb-bench-'));
  defer(atExit(() => rmSync(folder, { recursive: true, force: true, maxRetries: 5 })));
  return folder;
}
