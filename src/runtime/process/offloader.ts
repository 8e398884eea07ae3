// Runs tasks one at a time on a worker thread. The thread starts with the first task, and never keeps the process
// alive.

import { Worker } from 'node:worker_threads';
import type { Cancel, Task } from '../runtime.js';
import type { Priority, TaskReply, TaskRequest } from './offload-worker.js';
import type { RealClock } from './real-clock.js';

interface Job {
  readonly request: TaskRequest;
  done: ((result: unknown) => void) | undefined;
}

export class Offloader {
  readonly #clock: RealClock;
  readonly #waiting: Job[] = [];
  readonly #priority: Priority;
  #running: Job | undefined;
  #worker: Worker | undefined;

  constructor(clock: RealClock, priority: Priority = 'normal') {
    this.#priority = priority;
    this.#clock = clock;
  }

  run<Input, Output>(task: Task<Input, Output>, input: Input, done: (result: Output | Error) => void): Cancel {
    const job: Job = {
      request: { module: task.module, name: task.name, input },
      done: (result) => done(result as Output | Error),
    };
    this.#waiting.push(job);
    this.#startNext();
    return () => {
      job.done = undefined;
    };
  }

  /** Waits for the running task to end, because terminating a thread inside SQLite can crash the process. */
  async close(): Promise<void> {
    this.#waiting.length = 0;
    const worker = this.#worker;
    if (!worker) return;
    worker.ref();
    worker.postMessage(null);
    await new Promise((resolve) => worker.once('exit', resolve));
  }

  #startNext(): void {
    while (!this.#running && this.#waiting.length > 0) {
      const job = this.#waiting.shift();
      if (!job?.done) continue;
      this.#worker ??= this.#startWorker();
      this.#worker.postMessage(job.request);
      this.#running = job;
    }
  }

  #startWorker(): Worker {
    // The application's own flags, such as --input-type or --test, would break the thread.
    const worker = new Worker(new URL('./offload-worker.js', import.meta.url), {
      execArgv: [],
      workerData: this.#priority,
    });
    let failure = new Error('The worker thread exited during a task');
    worker.on('message', (reply: TaskReply) => {
      this.#finish('output' in reply ? reply.output : Object.assign(new Error(), reply.error));
    });
    worker.on('error', (error) => {
      failure = error;
    });
    worker.on('exit', () => {
      this.#worker = undefined;
      this.#finish(failure);
    });
    worker.unref();
    return worker;
  }

  #finish(result: unknown): void {
    const job = this.#running;
    this.#running = undefined;
    this.#clock.post(() => job?.done?.(result));
    this.#startNext();
  }
}
