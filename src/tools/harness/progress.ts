// Progress goes to standard error. In a terminal one line changes in place; elsewhere a line is added now and then.

import { performance } from '../../runtime/timers.js';

const QUIET_MS = 900;

let lastUpdateMs = 0;
let showing = false;

/** Prints a line that stays. */
export function say(line: string): void {
  if (showing) process.stderr.write('\r\x1b[K');
  showing = false;
  process.stderr.write(`${line}\n`);
}

/** Prints a line that the next one may replace. */
export function update(line: string): void {
  if (process.stderr.isTTY) {
    process.stderr.write(`\r\x1b[K${line.slice(0, (process.stderr.columns || 80) - 1)}`);
    showing = true;
  } else if (performance.now() - lastUpdateMs >= QUIET_MS) {
    lastUpdateMs = performance.now();
    say(line);
  }
}
