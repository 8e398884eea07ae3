// Stops a node that runs on this machine, by the process id in its folder. This is apart from the launcher so that
// `down` and `kill` load neither SQLite nor the network code.

import type { NodeConfig } from '../../cluster/config/config.js';
import { runningPid, startOf } from '../../cluster/node/pid-file.js';
import { performance, sleep } from '../../runtime/timers.js';

/** Returns the id of the process that it ended, if there was one. SIGKILL follows after `graceMs`. */
export async function stopNode(node: NodeConfig, signal: NodeJS.Signals, graceMs = 0): Promise<number | undefined> {
  const pid = runningPid(node.folder);
  if (pid === undefined) return undefined;
  const started = startOf(pid);
  const send = (next: NodeJS.Signals): void => {
    try {
      if (startOf(pid) === started) process.kill(pid, next);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
    }
  };
  send(signal);
  // A paused process handles no signal until it is resumed.
  send('SIGCONT');
  const deadlineMs = performance.now() + graceMs;
  while (started !== undefined && startOf(pid) === started) {
    if (performance.now() > deadlineMs) send('SIGKILL');
    await sleep(10);
  }
  return pid;
}
