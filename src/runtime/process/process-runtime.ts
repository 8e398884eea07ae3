// Assembles the `Runtime` of a real node, whether the node has a process to itself or is embedded in an application.

import os from 'node:os';
import type { Network } from '../network.js';
import type { Cancel, Logger, Meter, Runtime, Task } from '../runtime.js';
import { FolderDisk } from './folder-disk.js';
import { FolderScratch } from './folder-scratch.js';
import { MemoryDisk } from './memory-disk.js';
import { Offloader } from './offloader.js';
import type { RealClock } from './real-clock.js';
import { realRandom } from './real-random.js';

/**
 * Above this load average for each core, background tasks run at normal priority. At low priority one would take
 * minutes, and it cannot be taken back once it has started.
 */
const MAX_BACKGROUND_LOAD = 4;

export interface ProcessParts {
  readonly clock: RealClock;
  readonly network: Network & { close(): void };
  readonly logger: Logger;
  readonly meter: Meter;
  /** The folder for durable files. Without it, the disk is in memory. */
  readonly diskFolder: string | undefined;
  readonly scratchFolder: string | undefined;
  readonly onHalt: (cause: Error) => void;
}

/** This is a plain object, so that a benchmark can copy it with one part replaced. */
export interface ProcessRuntime extends Runtime {
  /** Stops all callbacks at once, and resolves when nothing touches the folders any more. */
  close(): Promise<void>;
}

export function createProcessRuntime(parts: ProcessParts): ProcessRuntime {
  const { clock, network, logger, meter } = parts;
  const disk = parts.diskFolder === undefined ? new MemoryDisk(clock) : new FolderDisk(parts.diskFolder, clock, meter);
  const scratch = new FolderScratch(parts.scratchFolder);
  // A thread cannot raise its priority again, so each priority has a thread of its own.
  const offloaders = { normal: new Offloader(clock), background: new Offloader(clock, 'background') };
  let stopped = false;

  function stop(): void {
    stopped = true;
    clock.stop();
    network.close();
  }

  return {
    clock,
    random: realRandom,
    network,
    disk,
    scratch,
    logger,
    meter,
    offload<Input, Output>(task: Task<Input, Output>, input: Input, done: (result: Output | Error) => void): Cancel {
      const [load = 0] = os.loadavg();
      const mayYield = task.background && load < MAX_BACKGROUND_LOAD * os.availableParallelism();
      return offloaders[mayYield ? 'background' : 'normal'].run(task, input, done);
    },
    halt(cause: Error): void {
      if (stopped) return;
      stop();
      parts.onHalt(cause);
    },
    async close(): Promise<void> {
      stop();
      disk.close();
      await Promise.all([offloaders.normal.close(), offloaders.background.close()]);
      scratch.close();
    },
  };
}
