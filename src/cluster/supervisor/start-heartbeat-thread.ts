// A data node's second thread. While the first is too busy to send heartbeats, this one says so, and for
// how long. A long query is then not taken for a crash, and a stuck node is still found out.

import { Worker } from 'node:worker_threads';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { DialSettings } from '../../runtime/sockets/socket-network.js';

const BEAT_MS = 250;

export interface SidelineData {
  readonly settings: DialSettings;
  readonly coordinators: readonly NodeId[];
  /** One shared counter, which the first thread raises whenever it gets to its timers. */
  readonly beats: Int32Array;
  readonly beatMs: number;
  /** That of the node's `NodeBlame`. */
  readonly running: Float64Array;
}

export function startSideline(
  runtime: Runtime,
  settings: DialSettings,
  coordinators: readonly NodeId[],
  running: Float64Array,
): Cancel {
  const beats = new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT));
  const workerData: SidelineData = { settings, coordinators, beats, beatMs: BEAT_MS, running };
  const worker = new Worker(new URL('./heartbeat-thread.js', import.meta.url), { workerData });
  worker.on('error', (cause) => runtime.halt(cause));
  worker.unref();
  const cancelTimer = runtime.clock.every(BEAT_MS, () => Atomics.add(beats, 0, 1));
  return () => {
    cancelTimer();
    void worker.terminate();
  };
}
