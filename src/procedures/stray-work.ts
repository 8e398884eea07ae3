// A procedure ought to be synchronous, but it can still make promises and start timers. This module tracks which
// asynchronous work belongs to a procedure, so that an exception there becomes a warning and does not end the process.
// Any other uncaught exception or unhandled rejection in the process takes its usual course.
//
// Tracking asynchronous work slows every promise, so it begins only once some procedure has started such work.

import { AsyncResource, createHook, executionAsyncId, executionAsyncResource } from 'node:async_hooks';
import { inspect } from 'node:util';
import { promiseHooks } from 'node:v8';
import { setTimeout } from '../runtime/timers.js';

/** Installing the promise hook costs as much as a statement, so the hook stays this long for the calls that follow. */
const LINGER_MS = 1000;

export interface Watch {
  /** The procedure's name, for warnings. */
  readonly owner: string;
  readonly firstAsyncId: number;
  promises: Promise<unknown>[] | undefined;
  /** The reason of a promise that was already rejected when the procedure returned. */
  rejection: string | undefined;
}

const owners = new WeakMap<object, string>();
const reported = new WeakSet<object>();
let running: Watch | undefined;
let stopHook: (() => void) | undefined;
/** The first call that started asynchronous work. No hook saw its timers, so they are recognized by their async ids. */
let first: { readonly watch: Watch; readonly lastAsyncId: number } | undefined;
/** The procedure that owns the promise whose reaction is running. */
let reacting: string | undefined;
/** The procedure that owns the callback that has just ended. Node raises a microtask's exception only after its end. */
let ended: string | undefined;
let isAttaching = false;

/** Starts watching a procedure call. Call `endWatch` when the procedure has returned or thrown. */
export function beginWatch(owner: string): Watch {
  if (stopHook === undefined) {
    stopHook = promiseHooks.onInit(onPromise) as () => void;
    setTimeout(stopLingering, LINGER_MS).unref();
  }
  running = { owner, firstAsyncId: nextAsyncId(), promises: undefined, rejection: undefined };
  return running;
}

/** Returns the reason of a promise that the procedure has left rejected, if there is one. */
export function endWatch(watch: Watch): string | undefined {
  running = undefined;
  if (first === undefined) {
    const lastAsyncId = nextAsyncId();
    if (watch.promises === undefined && lastAsyncId === watch.firstAsyncId + 1) return undefined;
    first = { watch, lastAsyncId };
    follow();
  }
  watch.rejection = watch.promises && rejectionAmong(watch.promises);
  return watch.rejection;
}

function stopLingering(): void {
  if (first !== undefined) return;
  stopHook?.();
  stopHook = undefined;
}

/**
 * Every timer and every I/O request takes the next async id, with or without a hook. So a gap in the ids reveals one.
 */
function nextAsyncId(): number {
  return new AsyncResource('sprintdb', 0).asyncId();
}

function onPromise(promise: Promise<unknown>): void {
  if ((running === undefined && first === undefined) || isAttaching) return;
  const owner = currentOwner();
  if (owner === undefined) return;
  owners.set(promise, owner);
  if (running !== undefined) {
    running.promises ??= [];
    running.promises.push(promise);
  }
  const watch = running;
  isAttaching = true;
  // If the procedure returned with a promise already rejected, its call fails, and needs no warning.
  promise.catch((reason) => watch?.rejection === undefined && warn(owner, reason));
  isAttaching = false;
}

function currentOwner(): string | undefined {
  const owner = running?.owner ?? reacting ?? owners.get(executionAsyncResource());
  if (owner !== undefined || first === undefined) return owner;
  const asyncId = executionAsyncId();
  return asyncId > first.watch.firstAsyncId && asyncId < first.lastAsyncId ? first.watch.owner : undefined;
}

function follow(): void {
  const init = (_asyncId: number, type: string, _trigger: number, resource: object): void => {
    const owner = type === 'PROMISE' ? undefined : currentOwner();
    if (owner !== undefined) owners.set(resource, owner);
  };
  const before = (): void => {
    ended = undefined;
  };
  const after = (): void => {
    ended = currentOwner();
  };
  createHook({ init, before, after }).enable();
  promiseHooks.createHook({
    before: (promise) => {
      reacting = owners.get(promise);
    },
    after: () => {
      reacting = undefined;
    },
  });
  // Node calls the monitor just before it looks for a capture callback. So a capture callback that is set here takes
  // this one exception, and all others still reach the application's own listeners, or end the process.
  process.on('uncaughtExceptionMonitor', (_, origin) => {
    const owner = origin === 'uncaughtException' && executionAsyncId() === 0 ? ended : currentOwner();
    if (owner === undefined || process.hasUncaughtExceptionCaptureCallback()) return;
    process.setUncaughtExceptionCaptureCallback((thrown) => {
      process.setUncaughtExceptionCaptureCallback(null);
      warn(owner, thrown);
    });
  });
}

/** Only `inspect` reveals a promise's state without waiting for it. */
function rejectionAmong(promises: readonly Promise<unknown>[]): string | undefined {
  for (const promise of promises) {
    const text = inspect(promise, { depth: 1, customInspect: false, colors: false });
    const [, reason] = /^[^{]*\{\s*<rejected>\s*(.*)/.exec(text) ?? [];
    if (reason !== undefined) return reason;
  }
  return undefined;
}

export function warn(owner: string, thrown: unknown): void {
  // One rejection passes through a whole chain of promises, and should give one warning.
  if (typeof thrown === 'object' && thrown !== null) {
    if (reported.has(thrown)) return;
    reported.add(thrown);
  }
  process.emitWarning(`Procedure "${owner}" threw after it had returned. It must be synchronous.`, {
    type: 'SprintWarning',
    detail: inspect(thrown, { depth: 0, customInspect: false }),
  });
}
