// Node's own timers, which all of `src` uses. An application's tests may replace the global timers with fakes that
// never fire, and the database must still run. Some fakes replace the exports of node:timers too, so these are captured
// once, at import.

import * as hooks from 'node:perf_hooks';
import * as timers from 'node:timers';
import * as promises from 'node:timers/promises';
import { runInNewContext } from 'node:vm';

export const { performance } = hooks;
export const { clearInterval, clearTimeout, setImmediate, setInterval, setTimeout } = timers;
export const { setImmediate: yieldTurn, setTimeout: sleep } = promises;
/** `Date.now`, from a new context, since a fake `Date` may be in place before this module loads. */
export const realTimeMs: () => number = runInNewContext('Date.now');
