// Connects an application's AbortSignal to the work that it cancels.

import type { Cancel } from './cancel.js';
import { SprintError } from './sprint-error.js';

/** A signal gets one listener, however many calls share it. Node warns of a leak when it has more than ten. */
const callbacks = new WeakMap<AbortSignal, Set<() => void>>();

function ignore(): void {}

/** Calls `run` when the signal is aborted. It does not if that has already happened, so check the signal first. */
export function onAbort(signal: AbortSignal | undefined, run: () => void): Cancel {
  if (signal === undefined) return ignore;
  const known = callbacks.get(signal);
  const waiting = known ?? new Set<() => void>();
  if (known === undefined) {
    callbacks.set(signal, waiting);
    const runAll = (): void => {
      for (const each of waiting) each();
    };
    signal.addEventListener('abort', runAll, { once: true });
  }
  waiting.add(run);
  return () => void waiting.delete(run);
}

export function cancelled(signal: AbortSignal | undefined, consequence = 'has not committed'): SprintError {
  return new SprintError('CANCELLED', `The call was cancelled, and ${consequence}.`, { cause: signal?.reason });
}

export function checkSignal(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw cancelled(signal);
}
