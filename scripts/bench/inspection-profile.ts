// Samples a process's main thread, and counts the samples that fall in or under the code of the system tables. As a node's
// runtime wrapper, it starts a profile at one SIGUSR2, and at the next writes the counts to a file named for the process.

import { type Profiler, Session } from 'node:inspector';
import { join } from 'node:path';
import { replaceFile } from '../../src/runtime/process/files.js';
import type { Runtime } from '../../src/runtime/runtime.js';

const FILES =
  /\/src\/.*(\/inspection\/|\/sideline\/|\/(shard-watch|interrupts|statement-trace|inspections|survey|work)\.js$)/;

export interface Samples {
  /** All but those in which the thread was idle. */
  readonly busy: number;
  readonly inspecting: number;
}

/** Returns the function that ends the profile. A session in the same thread answers at once. */
export function startProfile(): () => Samples {
  const session = new Session();
  session.connect();
  session.post('Profiler.enable');
  session.post('Profiler.start');
  return () => {
    let nodes: Profiler.ProfileNode[] = [];
    session.post('Profiler.stop', (_, { profile }) => {
      nodes = profile.nodes;
    });
    session.disconnect();
    return count(nodes);
  };
}

/** A node of the profile comes before those of its callees. */
function count(nodes: readonly Profiler.ProfileNode[]): Samples {
  const inside = new Set<number>();
  let [busy, inspecting] = [0, 0];
  for (const { id, callFrame, hitCount = 0, children = [] } of nodes) {
    const { url, functionName } = callFrame;
    if (functionName !== '(idle)') busy += hitCount;
    const notesKeys = functionName === '#note' && url.endsWith('/step-runner.js');
    if (!inside.has(id) && !notesKeys && !FILES.test(url)) continue;
    inspecting += hitCount;
    for (const child of children) inside.add(child);
  }
  return { busy, inspecting };
}

export function wrapRuntime(runtime: Runtime, folder: string): Runtime {
  let stop: (() => Samples) | undefined;
  process.on('SIGUSR2', () => {
    if (stop) replaceFile(join(folder, String(process.pid)), JSON.stringify(stop()));
    stop = stop ? undefined : startProfile();
  });
  return runtime;
}
