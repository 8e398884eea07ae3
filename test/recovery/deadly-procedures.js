import { procedure } from 'sprintdb';

const deadly = (run) => procedure({ key: () => 0, run });

export const exit = deadly(() => process.exit(1));

/** Dies without a moment's warning, as of a fault in native code. */
export const crash = deadly(() => process.kill(process.pid, 'SIGKILL'));

/** Grows for two seconds, and is then killed as the kernel would kill it. */
export const swell = deadly(() => {
  const hoard = [];
  while (hoard.length < 20) {
    hoard.push(Buffer.alloc(16 * 2 ** 20, 1));
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 100);
  }
  process.kill(process.pid, 'SIGKILL');
});
