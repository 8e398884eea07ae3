// The program of a data node's heartbeat thread, which start-heartbeat-thread.ts starts. While the main thread is
// blocked, this thread tells the coordinator nodes for how long, and which request may be the cause. It also carries
// the node's sideline, by which that request can be seen and cancelled.

import { workerData } from 'node:worker_threads';
import type { Mark } from '../../runtime/blame.js';
import { dialRuntime } from '../../runtime/sockets/dial-runtime.js';
import { sidelineOf } from '../sideline/messages.js';
import { bridgeSideline } from '../sideline/sideline.js';
import { HEARTBEATS } from './messages.js';
import { markIn } from './node-blame.js';
import type { HeartbeatThreadData } from './start-heartbeat-thread.js';

/** A request that has run this long, or has taken this much memory, is blamed if the node goes down. */
const SUSPICIOUS_MS = 5000;
const SUSPICIOUS_BYTES = 128 * 2 ** 20;

const { settings, coordinators, registries, beats, beatMs, running, sideline } = workerData as HeartbeatThreadData;
const node = settings.self;
const { clock, network } = dialRuntime({ ...settings, self: sidelineOf(node) });
bridgeSideline(sideline, network, coordinators);
let lastBeat = 0;
let busyMs = 0;
/** The request that was running at the last tick, with the process's memory size when this thread first saw it. */
let watched = { ageMs: 0, runMs: 0, rssBytes: 0 };

// Busy time is counted in ticks and not by the clock, so that a pause of the whole process is not taken for work.
clock.every(beatMs, () => {
  const beat = Atomics.load(beats, 0);
  busyMs = beat === lastBeat ? busyMs + beatMs : 0;
  lastBeat = beat;
  const mark = suspect();
  if (busyMs === 0) return;
  for (const coordinator of registries) network.send(coordinator, HEARTBEATS, { type: 'busy', node, busyMs, mark });
});

function suspect(): Mark | undefined {
  const mark = markIn(running);
  const ageMs = mark?.[0] ?? 0;
  const rssBytes = mark === undefined ? 0 : process.memoryUsage.rss();
  if (ageMs === watched.ageMs && busyMs > 0) watched.runMs += beatMs;
  else watched = { ageMs, runMs: 0, rssBytes };
  return watched.runMs >= SUSPICIOUS_MS || rssBytes - watched.rssBytes >= SUSPICIOUS_BYTES ? mark : undefined;
}
