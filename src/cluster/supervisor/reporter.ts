// Sends a node's report to every coordinator node: periodically as a heartbeat, and soon after each change.

import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { HEARTBEAT_PERIOD_MS, HEARTBEATS, type Report } from './messages.js';

type Describe = () => Omit<Report, 'type' | 'life' | 'version'>;

/**
 * A report lists every shard, so one report for each shard's change would take quadratic work. A delay groups the
 * changes.
 */
const SHARDS_PER_MS_OF_DELAY = 16;

export class Reporter {
  readonly #runtime: Runtime;
  readonly #coordinators: readonly NodeId[];
  readonly #describe: Describe;
  readonly #life: string;
  readonly #cancelTimer: Cancel;
  #version = 0;
  #isDue = false;
  #delayMs = 0;

  constructor(runtime: Runtime, coordinators: readonly NodeId[], describe: Describe) {
    this.#runtime = runtime;
    this.#coordinators = coordinators;
    this.#describe = describe;
    this.#life = runtime.random.token();
    this.#cancelTimer = runtime.clock.every(HEARTBEAT_PERIOD_MS, () => this.#send());
    this.changed();
  }

  changed(): void {
    this.#version++;
    if (this.#isDue) return;
    this.#isDue = true;
    const sendIfDue = (): void => {
      if (this.#isDue) this.#send();
    };
    if (this.#delayMs === 0) this.#runtime.clock.defer(sendIfDue);
    else this.#runtime.clock.after(this.#delayMs, sendIfDue);
  }

  /** Whether nothing has changed since the report that a message answers. */
  isCurrent({ life, version }: Pick<Report, 'life' | 'version'>): boolean {
    return life === this.#life && version === this.#version;
  }

  close(): void {
    this.#isDue = false;
    this.#cancelTimer();
  }

  #send(): void {
    this.#isDue = false;
    const report: Report = { type: 'report', life: this.#life, version: this.#version, ...this.#describe() };
    this.#delayMs = Math.floor(report.shards.length / SHARDS_PER_MS_OF_DELAY);
    for (const coordinator of this.#coordinators) this.#runtime.network.send(coordinator, HEARTBEATS, report);
  }
}
