import { procedure } from 'sprintdb';

/** Holds its data node's thread, as a long query would. */
export const block = procedure({
  key: () => 0,
  run(_shard, { durationMs }) {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, durationMs);
  },
});
