// The interfaces through which protocol code gets time, randomness, network and disk. No method calls back before it
// has returned, so a handler always runs to its end. A simulator can replace every part.

import type { Blame } from './blame.js';
import type { Cancel } from './cancel.js';
import type { Disk, Scratch } from './disk.js';
import type { Network } from './network.js';

export type { Cancel };

export interface Clock {
  /** Monotonic time in milliseconds. It cannot be compared with the time of another process. */
  nowMs(): number;
  /** Milliseconds since 1970. They can jump, and differ between machines. */
  wallMs(): number;
  after(delayMs: number, run: () => void): Cancel;
  every(periodMs: number, run: () => void): Cancel;
  /** Calls `run` once the input that has already arrived is handled. This is how batches form without a fixed delay. */
  defer(run: () => void): void;
}

export interface Random {
  /** Returns a number that is at least 0 and below 1. */
  next(): number;
  /** Returns a string of letters and digits that no other call in any process returns. */
  token(): string;
}

/** The part of pino that we use. Fields never hold row data. */
export interface Logger {
  debug(fields: object, message: string): void;
  info(fields: object, message: string): void;
  warn(fields: object, message: string): void;
  error(fields: object, message: string): void;
}

/** Counts what happens, for metrics and benchmarks. Cheap enough for the hot path. */
export interface Meter {
  count(name: string, amount?: number, label?: string): void;
  observe(name: string, value: number): void;
  /** Registers a gauge. `read` is called only when somebody asks for the value. */
  gauge(name: string, read: () => number, label?: string): Cancel;
}

/** A synchronous function that another thread can import: `run`, which `module` exports as `name`. */
export interface Task<Input, Output> {
  readonly module: string;
  readonly name: string;
  readonly run: (input: Input) => Output;
  /** Run the task at low priority, so that it uses mostly idle processor time. It may then take long. */
  readonly background?: boolean;
}

export interface Runtime {
  readonly clock: Clock;
  readonly random: Random;
  readonly network: Network;
  readonly disk: Disk;
  readonly scratch: Scratch;
  readonly logger: Logger;
  readonly meter: Meter;
  /** Present only on a data node that is a process of its own. */
  readonly blame?: Blame | undefined;
  /** Runs a task on another thread. */
  offload<Input, Output>(task: Task<Input, Output>, input: Input, done: (result: Output | Error) => void): Cancel;
  /** Stops this node for a cause outside the program, such as a full disk. No callback runs afterwards. */
  halt(cause: Error): void;
}

/** The part of the runtime that a client needs. */
export type ClientRuntime = Pick<Runtime, 'clock' | 'random' | 'network'>;
