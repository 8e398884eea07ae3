// The thread behind Offloader. It answers each request in turn, and ends when it is sent null.

import { parentPort } from 'node:worker_threads';
import { isError } from '../realm.js';
import type { Task } from '../runtime.js';

export interface TaskRequest {
  readonly module: string;
  readonly name: string;
  readonly input: unknown;
}

/** An error crosses as its fields, because cloning one drops its code. */
export type TaskReply = { readonly output: unknown } | { readonly error: Partial<NodeJS.ErrnoException> };

async function answer(request: TaskRequest): Promise<void> {
  try {
    const exported: Task<unknown, unknown> | Task<unknown, unknown>['run'] = (await import(request.module))[
      request.name
    ];
    const run = typeof exported === 'function' ? exported : exported.run;
    parentPort?.postMessage({ output: run(request.input) } satisfies TaskReply);
  } catch (thrown) {
    const { name, message, code, stack }: NodeJS.ErrnoException = isError(thrown) ? thrown : new Error(String(thrown));
    parentPort?.postMessage({ error: { name, message, code, stack } } satisfies TaskReply);
  }
}

let previous = Promise.resolve();
parentPort?.on('message', (request: TaskRequest | null) => {
  previous = previous.then(() => (request === null ? parentPort?.close() : answer(request)));
});
