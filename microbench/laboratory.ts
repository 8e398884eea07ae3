// A private cluster under a profile, whose real traffic is counted while it is measured.

import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { SprintError } from 'sprintdb';
import { replaceFile } from '../src/runtime/process/files.js';
import type { Measurement } from '../src/tools/harness/closed-loop.js';
import { type Defer, temporaryFolder } from '../src/tools/harness/scoped.js';
import { Testbed, type TestbedOptions } from '../src/tools/harness/testbed.js';
import { CLIENT_MESSAGES, CONDITIONS_VERSION, type Conditions } from './emulation.js';
import { PROFILES, type Profile } from './profiles.js';

const REAL: Conditions = { instanceSyncMs: 0, linkDelayMs: 0 };
const IDLE_MS = 500;

export interface Traffic {
  /** Between roles, clients included. Several may share a frame. */
  readonly messages: number;
  readonly instances: number;
  /** At each acceptor. */
  readonly syncs: number;
  /** That nodes send to each other and to clients. */
  readonly networkBytes: number;
  /** At each acceptor. */
  readonly logBytes: number;
  /** Of all nodes. */
  readonly cpuMicroseconds: number;
}

export interface Observation extends Measurement {
  /** Less what an idle cluster does in the same time. */
  readonly perTransaction: Traffic;
}

/** Computes every field of a `Traffic` in the same way. */
export function trafficOf(value: (key: keyof Traffic) => number): Traffic {
  const keys = ['messages', 'instances', 'syncs', 'networkBytes', 'logBytes', 'cpuMicroseconds'] as const;
  return Object.fromEntries(keys.map((key) => [key, value(key)])) as Record<keyof Traffic, number>;
}

export class Laboratory {
  readonly testbed: Testbed;
  /** The profile's, which are in force only after `impose`. */
  readonly conditions: Conditions;
  readonly #file: ConditionsFile;
  #idlePerMs = trafficOf(() => 0);

  private constructor(testbed: Testbed, conditions: Conditions, file: ConditionsFile) {
    this.testbed = testbed;
    this.conditions = conditions;
    this.#file = file;
  }

  static async start(defer: Defer, profile: Profile, options: TestbedOptions): Promise<Laboratory> {
    const { maxProposalBytes, instanceSyncMs } = PROFILES[profile];
    if (options.consensus === 'etcd' && instanceSyncMs > 0) {
      throw new SprintError(
        'MISUSE',
        `The profile ${profile} slows the disks of log nodes, and cannot slow etcd's. Use the profile today.`,
      );
    }
    const file = new ConditionsFile(join(temporaryFolder(defer), 'conditions.json'));
    const wrap = { module: new URL('./emulation.js', import.meta.url).href, options: { path: file.path } };
    const testbed = await Testbed.start(defer, {
      ...options,
      settings: { ...options.settings, maxProposalBytes },
      wrap,
    });
    return new Laboratory(testbed, { ...REAL, instanceSyncMs: options.disk === 'off' ? 0 : instanceSyncMs }, file);
  }

  /** Resolves when every node has the profile's conditions, with these changes. */
  async impose(changes: Partial<Conditions> = {}): Promise<void> {
    const version = this.#file.write({ ...this.conditions, ...changes });
    const { length } = this.testbed.cluster.nodes;
    while ((await this.testbed.usage())().total(CONDITIONS_VERSION) < version * length) {
      this.testbed.expectNoDeaths();
      await sleep(20);
    }
  }

  /** Runs `body` at the machine's own speed, as for loading data. */
  async unhindered<Result>(body: () => Promise<Result>): Promise<Result> {
    await this.impose(REAL);
    const result = await body();
    await this.impose();
    return result;
  }

  /** Counts heartbeats and the like, so that `observe` can leave them out. */
  async observeIdle(): Promise<void> {
    const { traffic, elapsedMs } = await this.#during(() => sleep(IDLE_MS));
    this.#idlePerMs = trafficOf((key) => traffic[key] / elapsedMs);
  }

  async observe(run: () => Promise<Measurement>): Promise<Observation> {
    const { result, traffic, elapsedMs } = await this.#during(run);
    const perTransaction = trafficOf(
      (key) => Math.max(0, traffic[key] - this.#idlePerMs[key] * elapsedMs) / result.completed,
    );
    return { ...result, perTransaction };
  }

  async #during<Result>(run: () => Promise<Result>): Promise<{ result: Result; traffic: Traffic; elapsedMs: number }> {
    const before = await this.#traffic();
    const startMs = performance.now();
    const result = await run();
    const after = await this.#traffic();
    return { result, traffic: trafficOf((key) => after[key] - before[key]), elapsedMs: performance.now() - startMs };
  }

  async #traffic(): Promise<Traffic> {
    const usage = await this.testbed.usage();
    const { total, cpuMs } = usage();
    const { acceptors } = this.testbed.topology;
    return {
      messages: total('messages_sent') + total(CLIENT_MESSAGES),
      instances: total('consensus_instances'),
      syncs: total('journal_syncs') / acceptors.length,
      networkBytes: total('bytes_sent'),
      // A commit does not wait for the slowest acceptor, which may not have written it yet.
      logBytes: Math.max(...acceptors.map((acceptor) => usage([acceptor]).total('journal_bytes'))),
      cpuMicroseconds: cpuMs * 1000,
    };
  }
}

class ConditionsFile {
  readonly path: string;
  #version = 0;

  constructor(path: string) {
    this.path = path;
    this.write(REAL);
  }

  write(conditions: Conditions): number {
    replaceFile(this.path, JSON.stringify({ ...conditions, version: ++this.#version }));
    return this.#version;
  }
}
