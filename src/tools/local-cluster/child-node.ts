// The parent's handle on the process of one node in a private cluster.

import { type ChildProcess, fork } from 'node:child_process';
import type { NodeReport } from '../../cluster/node/node-report.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { exitReason } from './exit-reason.js';
import type { PrivateNodeSettings } from './private-node.js';

const KEPT_OUTPUT_CHARACTERS = 64 * 1024;

export class ChildNode {
  /** The last part of what the node has printed. */
  output = '';
  isPaused = false;
  readonly #name: string;
  readonly #process: ChildProcess;
  readonly #closed: Promise<void>;
  readonly #pendingReports: { resolve(report: NodeReport): void; reject(error: Error): void }[] = [];
  #running = true;
  #toldToEnd = false;

  constructor(settings: PrivateNodeSettings) {
    this.#name = settings.name;
    this.#process = fork(new URL('./private-node.js', import.meta.url), [JSON.stringify(settings)], {
      execArgv: [],
      stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
    });
    const keep = (text: string): void => {
      this.output = (this.output + text).slice(-KEPT_OUTPUT_CHARACTERS);
    };
    this.#process.stdout?.setEncoding('utf8').on('data', keep);
    this.#process.stderr?.setEncoding('utf8').on('data', keep);
    this.#process.on('error', (error) => keep(`${error.message}\n`));
    this.#process.on('message', (report) => this.#pendingReports.shift()?.resolve(report as NodeReport));
    this.#closed = new Promise((resolve) => {
      this.#process.on('close', () => {
        this.#running = false;
        for (const pending of this.#pendingReports.splice(0)) pending.reject(this.#notRunningError());
        resolve();
      });
    });
  }

  get pid(): number | undefined {
    return this.#running ? this.#process.pid : undefined;
  }

  /** Says why the process ended, unless it still runs or was told to end. */
  get death(): string | undefined {
    if (this.#running || this.#toldToEnd) return undefined;
    return `${this.#name} died (${this.#process.signalCode ?? `code ${this.#process.exitCode}`}): ${exitReason(this.output)}`;
  }

  report(): Promise<NodeReport> {
    return new Promise((resolve, reject) => {
      if (!this.#running) throw this.#notRunningError();
      this.#pendingReports.push({ resolve, reject });
      // A failed send means that the process is ending, and the "close" handler then rejects this promise.
      this.#process.send('report', () => {});
    });
  }

  signal(signal: NodeJS.Signals): void {
    this.isPaused = signal === 'SIGSTOP';
    this.#process.kill(signal);
  }

  async end(signal: NodeJS.Signals): Promise<void> {
    this.#toldToEnd ||= this.#running;
    this.signal(signal);
    this.signal('SIGCONT');
    await this.#closed;
  }

  #notRunningError(): SprintError {
    return new SprintError('UNAVAILABLE', this.death ?? `${this.#name} was stopped.`);
  }
}
