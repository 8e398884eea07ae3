// A running statement blocks its thread, so no message or timer can tell it to stop. Instead, the places that check its
// deadline also call this thread's watcher, which looks for such news without the event loop.

import type { Cancel } from '../runtime/cancel.js';

const LOOK_MS = 10;

let watcher: (() => boolean) | undefined;
let lookedMs = 0;

/** `watch` runs inside SQLite, and must not use it. If it returns true, the statement ends as it would at its deadline. */
export function watchForInterrupts(watch: () => boolean): Cancel {
  watcher = watch;
  return () => {
    if (watcher === watch) watcher = undefined;
  };
}

/** It is cheap to call often. `nowMs` may come from any clock. */
export function isInterrupted(nowMs: number): boolean {
  if (watcher === undefined || Math.abs(nowMs - lookedMs) < LOOK_MS) return false;
  lookedMs = nowMs;
  return watcher();
}
