// All that protocol code knows of the world. Nothing here calls back before it has returned, so a
// handler always runs to its end, and a simulator can stand in for every part.

import type { Blame } from './blame.js';
import type { Cancel } from './cancel.js';
import type { Disk, Scratch } from './disk.js';
import type { Network } from './network.js';

export type { Cancel };

export interface Clock {
  /** Milliseconds that never go back. They mean nothing to another process. */
  nowMs(): number;
  /** Milliseconds since 1970. They can jump, and differ between machines. */
  wallMs(): number;
  after(delayMs: number, run: () => void): Cancel;
  every(periodMs: number, run: () => void): Cancel;
  /** Runs once the input at hand has been handled. Batches form this way, with no fixed delay. */
  defer(run: () => void): void;
}

export interface Random {
  /** At least 0 and below 1. */
  next(): number;
  /** Text that no other call in any process returns, made of letters and digits. */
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
  /** Reads the value only when somebody asks for it. */
  gauge(name: string, read: () => number, label?: string): Cancel;
}

/** A synchronous function that another thread can find: `run`, exported as `name` from `module`. */
export interface Task<Input, Output> {
  readonly module: string;
  readonly name: string;
  readonly run: (input: Input) => Output;
  /** It takes little processor time that other threads could use, and so may be slow to end. */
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
  /** On a data node that is a process of its own. */
  readonly blame?: Blame | undefined;
  /** Runs a task on another thread. */
  offload<Input, Output>(task: Task<Input, Output>, input: Input, done: (result: Output | Error) => void): Cancel;
  /** Stops this node for a cause outside the program, such as a full disk. No callback runs afterwards. */
  halt(cause: Error): void;
}

/** What a process that only talks to the cluster needs. */
export type ClientRuntime = Pick<Runtime, 'clock' | 'random' | 'network'>;
