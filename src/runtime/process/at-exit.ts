// Cleaning up that must happen even if the program ends without asking for it.

import { constants } from 'node:os';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
const pending = new Set<() => void>();

function runPending(): void {
  for (const finish of [...pending].reverse()) finish();
}

function exitBy(signal: (typeof SIGNALS)[number]): void {
  process.exit(128 + constants.signals[signal]);
}

/** Runs `clean` once: when the process exits, or earlier if the returned function is called. */
export function atExit(clean: () => void): () => void {
  const finish = (): void => {
    if (!pending.delete(finish)) return;
    if (pending.size === 0) process.off('exit', runPending);
    clean();
  };
  if (pending.size === 0) process.on('exit', runPending);
  pending.add(finish);
  return finish;
}

/** From now on Ctrl-C and its kin end the process in a way that lets `atExit` run. Not for library code. */
export function exitOnSignals(): void {
  for (const signal of SIGNALS) process.off(signal, exitBy).on(signal, exitBy);
}
