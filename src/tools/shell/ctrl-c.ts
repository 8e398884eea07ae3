// A statement that runs in the shell's own process, in an embedded shard or in a scratch database, keeps the event loop
// from reading the terminal. So the terminal is also read from inside such a statement.

import { closeSync, constants, openSync, readSync } from 'node:fs';
import type { Cancel } from '../../runtime/cancel.js';
import { setImmediate } from '../../runtime/timers.js';
import { watchForInterrupts } from '../../sqlite/interrupts.js';

const CTRL_C = 3;

/** Statements stop for as long as `isCancelled` holds. Where there is no /dev/tty, as on Windows, this does nothing. */
export function watchForCtrlC(pressed: () => void, isCancelled: () => boolean): Cancel {
  let terminal: number;
  try {
    terminal = openSync('/dev/tty', constants.O_RDONLY | constants.O_NONBLOCK);
  } catch {
    return () => {};
  }
  const stopWatching = watchForInterrupts(() => {
    const typed = readWaiting(terminal);
    // Ctrl-C discards what was typed ahead, as it does in a terminal's own line editing.
    if (typed.includes(CTRL_C)) pressed();
    else if (typed.length > 0) setImmediate(() => process.stdin.push(typed));
    return isCancelled();
  });
  return () => {
    stopWatching();
    closeSync(terminal);
  };
}

function readWaiting(terminal: number): Buffer {
  const buffer = Buffer.allocUnsafe(1024);
  try {
    return buffer.subarray(0, readSync(terminal, buffer));
  } catch {
    // Nothing has been typed.
    return buffer.subarray(0, 0);
  }
}
