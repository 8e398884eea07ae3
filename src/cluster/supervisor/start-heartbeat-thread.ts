// Starts a data node's heartbeat thread. While the main thread is too busy to send heartbeats, the heartbeat thread
// reports that, and for how long. A long query is then not taken for a crash, and a stuck node is still detected.

import { Worker } from 'node:worker_threads';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { DialSettings } from '../../runtime/sockets/socket-network.js';
import type { SidelineEnd } from '../sideline/sideline.js';

const BEAT_MS = 250;

export interface HeartbeatThreadData {
  readonly settings: DialSettings;
  readonly coordinators: readonly NodeId[];
  /** The coordinators of all log groups. Each keeps a registry of the nodes that are up. */
  readonly registries: readonly NodeId[];
  /** One shared counter, which the main thread increments whenever its timers run. */
  readonly beats: Int32Array;
  readonly beatMs: number;
  /** The shared memory in which `NodeBlame` keeps the mark of the running request. */
  readonly running: Float64Array;
  readonly sideline: SidelineEnd;
}

export function startHeartbeatThread(
  runtime: Runtime,
  settings: DialSettings,
  coordinators: readonly NodeId[],
  shared: Pick<HeartbeatThreadData, 'running' | 'sideline' | 'registries'>,
): Cancel {
  const beats = new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT));
  const workerData: HeartbeatThreadData = { settings, coordinators, beats, beatMs: BEAT_MS, ...shared };
  const worker = new Worker(new URL('./heartbeat-thread.js', import.meta.url), {
    workerData,
    transferList: [shared.sideline.port],
  });
  worker.on('error', (cause) => runtime.halt(cause));
  worker.unref();
  const cancelTimer = runtime.clock.every(BEAT_MS, () => Atomics.add(beats, 0, 1));
  return () => {
    cancelTimer();
    void worker.terminate();
  };
}
