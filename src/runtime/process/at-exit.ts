// Runs clean-up code when the process exits, even if the program never asked for the clean-up.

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

/**
 * Makes SIGINT, SIGTERM and SIGHUP end the process in a way that runs the `atExit` callbacks. Library code must not
 * call it.
 */
export function exitOnSignals(): void {
  for (const signal of SIGNALS) process.off(signal, exitBy).on(signal, exitBy);
}
