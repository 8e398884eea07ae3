// The worker thread of an `Offloader`. It runs the requested tasks in order, and exits when it is sent null.

import { stat } from 'node:fs/promises';
import { constants, getPriority, setPriority } from 'node:os';
import { parentPort, workerData } from 'node:worker_threads';
import { isError } from '../realm.js';
import type { Task } from '../runtime.js';

export type Priority = 'normal' | 'background';

/** With this much more niceness, a thread gets a tenth of a busy core, and all of an idle one. */
const BACKGROUND_NICENESS = 10;

export interface TaskRequest {
  readonly module: string;
  readonly name: string;
  readonly input: unknown;
}

/** An error is sent as its fields, because cloning an Error drops its `code`. */
export type TaskReply = { readonly output: unknown } | { readonly error: Partial<NodeJS.ErrnoException> };

let lowering: Promise<void> | undefined;

async function answer(request: TaskRequest): Promise<void> {
  try {
    const exported: Task<unknown, unknown> | Task<unknown, unknown>['run'] = (await import(request.module))[
      request.name
    ];
    const run = typeof exported === 'function' ? exported : exported.run;
    // The priority is lowered only after the import, so that loading the first task's code does not wait for an idle
    // core.
    if ((workerData as Priority) === 'background') lowering ??= lowerPriority();
    await lowering;
    parentPort?.postMessage({ output: run(request.input) } satisfies TaskReply);
  } catch (thrown) {
    const { name, message, code, stack }: NodeJS.ErrnoException = isError(thrown) ? thrown : new Error(String(thrown));
    parentPort?.postMessage({ error: { name, message, code, stack } } satisfies TaskReply);
  }
}

/** Only Linux keeps a priority for each thread. Elsewhere the call would slow the whole process. */
async function lowerPriority(): Promise<void> {
  if (process.platform !== 'linux') return;
  try {
    // Start Node's thread pool first. Its threads, which sync files, inherit the priority of the thread that first uses
    // them.
    await stat('/');
    setPriority(Math.min(getPriority() + BACKGROUND_NICENESS, constants.priority.PRIORITY_LOW));
  } catch {
    // A sandbox may forbid either call. Tasks then run at the usual priority.
  }
}

let previous = Promise.resolve();
parentPort?.on('message', (request: TaskRequest | null) => {
  previous = previous.then(() => (request === null ? parentPort?.close() : answer(request)));
});
