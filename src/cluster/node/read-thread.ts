// Runs a node's `ReadReplicas` on a worker thread, which starts with the first command.

import { freemem } from 'node:os';
import { type ReadCommand, ReadReplicas, type ReadThread } from '../../resource-manager/snapshots/read-replicas.js';
import { decode, encode } from '../../runtime/codec.js';
import { Offloader } from '../../runtime/process/offloader.js';
import type { RealClock } from '../../runtime/process/real-clock.js';
import type { Cancel, Task } from '../../runtime/runtime.js';
import { performance } from '../../runtime/timers.js';

/** A replica is made only if this many times its size is free. */
const ROOM_FACTOR = 1.5;

interface Job {
  readonly command: Uint8Array;
  /** Shared between the threads. Its one element becomes 1 to cut the command short. */
  readonly cancelled: Int32Array;
}

/** These two exist on the worker thread. */
let replicas: ReadReplicas | undefined;
let running: Job | undefined;

export function runJob(job: Job): Uint8Array | undefined {
  const nowMs = (): number =>
    running && Atomics.load(running.cancelled, 0) === 1 ? Number.POSITIVE_INFINITY : performance.now();
  running = job;
  replicas ??= new ReadReplicas({ nowMs });
  const { buffer, byteOffset, length } = job.command;
  const result = replicas.run(decode(Buffer.from(buffer, byteOffset, length)) as ReadCommand);
  // Without the copy, the whole of the encoder's buffer would be cloned.
  return result && new Uint8Array(result);
}

const RUN_JOB: Task<Job, Uint8Array | undefined> = { module: import.meta.url, name: 'runJob', run: runJob };

export class WorkerReadThread implements ReadThread {
  readonly #offloader: Offloader;
  readonly #cancels = new Set<Cancel>();

  constructor(clock: RealClock) {
    this.#offloader = new Offloader(clock);
  }

  run(command: ReadCommand, done: (result: Uint8Array | undefined | Error) => void): Cancel {
    const job = { command: new Uint8Array(encode(command)), cancelled: new Int32Array(new SharedArrayBuffer(4)) };
    const cancelTask = this.#offloader.run(RUN_JOB, job, (result) => {
      this.#cancels.delete(cancel);
      done(result);
    });
    const cancel = (): void => {
      this.#cancels.delete(cancel);
      Atomics.store(job.cancelled, 0, 1);
      cancelTask();
    };
    this.#cancels.add(cancel);
    return cancel;
  }

  hasRoomFor(bytes: number): boolean {
    return ROOM_FACTOR * bytes < (process.availableMemory?.() ?? freemem());
  }

  /** Resolves once the thread has ended. */
  close(): Promise<void> {
    for (const cancel of this.#cancels) cancel();
    return this.#offloader.close();
  }
}
