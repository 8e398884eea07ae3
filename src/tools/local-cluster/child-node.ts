// One process of a private cluster, as its parent sees it.

import { type ChildProcess, fork } from 'node:child_process';
import type { NodeReport } from '../../cluster/node/node-report.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { lastWords } from './exit-reason.js';
import type { PrivateNodeOrder } from './private-node.js';

const KEPT_OUTPUT = 64 * 1024;

export class ChildNode {
  /** The end of what it has printed. */
  output = '';
  isPaused = false;
  readonly #name: string;
  readonly #process: ChildProcess;
  readonly #closed: Promise<void>;
  readonly #askers: { resolve(report: NodeReport): void; reject(error: Error): void }[] = [];
  #running = true;
  #toldToEnd = false;

  constructor(order: PrivateNodeOrder) {
    this.#name = order.name;
    this.#process = fork(new URL('./private-node.js', import.meta.url), [JSON.stringify(order)], {
      execArgv: [],
      stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
    });
    const keep = (text: string): void => {
      this.output = (this.output + text).slice(-KEPT_OUTPUT);
    };
    this.#process.stdout?.setEncoding('utf8').on('data', keep);
    this.#process.stderr?.setEncoding('utf8').on('data', keep);
    this.#process.on('error', (error) => keep(`${error.message}\n`));
    this.#process.on('message', (report) => this.#askers.shift()?.resolve(report as NodeReport));
    this.#closed = new Promise((resolve) => {
      this.#process.on('close', () => {
        this.#running = false;
        for (const asker of this.#askers.splice(0)) asker.reject(this.#absence());
        resolve();
      });
    });
  }

  get pid(): number | undefined {
    return this.#running ? this.#process.pid : undefined;
  }

  /** Why it died, if it did so unasked. */
  get death(): string | undefined {
    if (this.#running || this.#toldToEnd) return undefined;
    return `${this.#name} died (${this.#process.signalCode ?? `code ${this.#process.exitCode}`}): ${lastWords(this.output)}`;
  }

  report(): Promise<NodeReport> {
    return new Promise((resolve, reject) => {
      if (!this.#running) throw this.#absence();
      this.#askers.push({ resolve, reject });
      // If this fails the process is ending, which the asker hears of.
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

  #absence(): SprintError {
    return new SprintError('UNAVAILABLE', this.death ?? `${this.#name} was stopped.`);
  }
}
