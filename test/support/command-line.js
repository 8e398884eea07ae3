// Runs the sprintdb command as its users do.

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';

const MAIN = fileURLToPath(import.meta.resolve('#src/cli/main.js'));

/** `stdout` and `stderr` grow as it prints, and `ended` adds its exit `status`. */
export function startSprintdb(args, { cwd, env } = {}) {
  const child = spawn(process.execPath, [MAIN, ...args], { cwd, env: { ...process.env, ...env } });
  const run = { child, stdout: '', stderr: '' };
  for (const stream of ['stdout', 'stderr']) {
    child[stream].setEncoding('utf8').on('data', (text) => {
      run[stream] += text;
    });
  }
  run.ended = once(child, 'close').then(([status]) => Object.assign(run, { status }));
  return run;
}

export function sprintdb(args, options) {
  return startSprintdb(args, options).ended;
}
