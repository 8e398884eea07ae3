// What runs on the thread that sideline.ts starts.

import { workerData } from 'node:worker_threads';
import { dialRuntime } from '../../runtime/sockets/dial-runtime.js';
import { HEARTBEATS } from './messages.js';
import type { SidelineData } from './sideline.js';

const { settings, coordinators, beats, beatMs } = workerData as SidelineData;
const node = settings.self;
const { clock, network } = dialRuntime({ ...settings, self: `${node}/sideline` });
let lastBeat = 0;
let busyMs = 0;

// Counted in ticks, so that a pause of the whole process does not pass for work.
clock.every(beatMs, () => {
  const beat = Atomics.load(beats, 0);
  busyMs = beat === lastBeat ? busyMs + beatMs : 0;
  lastBeat = beat;
  if (busyMs > 0)
    for (const coordinator of coordinators) network.send(coordinator, HEARTBEATS, { type: 'busy', node, busyMs });
});
