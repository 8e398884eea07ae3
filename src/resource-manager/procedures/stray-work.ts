// Users' code that ought to be synchronous can still make promises and start timers. This module finds out which
// ones are that code's, so that what they throw is reported as a warning and does not end the process. Whatever
// else is uncaught or unhandled in the process takes its usual course.
//
// Following all asynchronous work slows every promise, so that begins only once such code has started some.

import { AsyncResource, createHook, executionAsyncId, executionAsyncResource } from 'node:async_hooks';
import { inspect } from 'node:util';
import { promiseHooks } from 'node:v8';
import { setTimeout } from '../../runtime/timers.js';

/** Setting the hook costs as much as a statement, so it stays for the calls that follow. */
const LINGER_MS = 1000;

export interface Watch {
  /** Names the code in a warning. */
  readonly owner: string;
  readonly firstAsyncId: number;
  promises: Promise<unknown>[] | undefined;
  /** The reason of a promise that was already rejected when the code ended. */
  rejection: string | undefined;
}

const owners = new WeakMap<object, string>();
const reported = new WeakSet<object>();
let running: Watch | undefined;
let stopHook: (() => void) | undefined;
/** The first run that started anything. No hook saw its timers, so they are known by their ids. */
let first: { readonly watch: Watch; readonly lastAsyncId: number } | undefined;
/** The owner of the promise whose reaction is running. */
let reacting: string | undefined;
/** The owner of the callback that has just ended. What a microtask throws is raised only after its end. */
let ended: string | undefined;
let isAttaching = false;

/** Call `endWatch` when the code has returned or thrown. */
export function beginWatch(owner: string): Watch {
  if (stopHook === undefined) {
    stopHook = promiseHooks.onInit(onPromise) as () => void;
    setTimeout(stopLingering, LINGER_MS).unref();
  }
  running = { owner, firstAsyncId: nextAsyncId(), promises: undefined, rejection: undefined };
  return running;
}

/** Gives the reason of a promise that the code has left rejected. */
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

/** Every timer and every request for input or output takes the next id, hook or no hook. */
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
  // The caller hears of a run that left a promise rejected, through `endWatch`.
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
  // Node calls the monitor just before it looks for a capture callback. So one that is set here takes this exception
  // alone, and the application's own listeners, or the lack of any, decide about all others.
  process.on('uncaughtExceptionMonitor', (_, origin) => {
    const owner = origin === 'uncaughtException' && executionAsyncId() === 0 ? ended : currentOwner();
    if (owner === undefined || process.hasUncaughtExceptionCaptureCallback()) return;
    process.setUncaughtExceptionCaptureCallback((thrown) => {
      process.setUncaughtExceptionCaptureCallback(null);
      warn(owner, thrown);
    });
  });
}

/** Only `inspect` tells a promise's state without waiting. */
function rejectionAmong(promises: readonly Promise<unknown>[]): string | undefined {
  for (const promise of promises) {
    const text = inspect(promise, { depth: 1, customInspect: false, colors: false });
    const [, reason] = /^[^{]*\{\s*<rejected>\s*(.*)/.exec(text) ?? [];
    if (reason !== undefined) return reason;
  }
  return undefined;
}

export function warn(owner: string, thrown: unknown): void {
  // A rejection passes through a whole chain of promises.
  if (typeof thrown === 'object' && thrown !== null) {
    if (reported.has(thrown)) return;
    reported.add(thrown);
  }
  process.emitWarning(`Procedure "${owner}" threw after it had returned. It must be synchronous.`, {
    type: 'SprintWarning',
    detail: inspect(thrown, { depth: 0, customInspect: false }),
  });
}
