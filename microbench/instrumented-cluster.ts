// A private cluster that runs under a profile's emulated conditions, and counts its messages, syncs and bytes during a
// measurement.

import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { SprintError } from 'sprintdb';
import { allAcceptors, groupsOf } from '../src/cluster/topology.js';
import { replaceFile } from '../src/runtime/process/files.js';
import type { Measurement } from '../src/tools/harness/closed-loop.js';
import { sum } from '../src/tools/harness/figures.js';
import { DecisionCounter, type Decisions } from '../src/tools/harness/rounds.js';
import { type Defer, temporaryFolder } from '../src/tools/harness/scoped.js';
import { Testbed, type TestbedOptions } from '../src/tools/harness/testbed.js';
import { CLIENT_MESSAGES, CONDITIONS_VERSION, type Conditions } from './emulation.js';
import { PROFILES, type Profile } from './profiles.js';

const REAL: Conditions = { instanceSyncMs: 0, linkDelayMs: 0 };
const IDLE_MS = 500;

export interface Traffic {
  /** Messages between roles, including clients. Several may share a network frame. */
  readonly messages: number;
  readonly instances: number;
  /** Disk syncs at one acceptor of each log group. */
  readonly syncs: number;
  /** Bytes that nodes send to each other and to clients. */
  readonly networkBytes: number;
  /** Bytes written to the journal of one acceptor of each log group. */
  readonly logBytes: number;
  /** CPU time of all nodes together. */
  readonly cpuMicroseconds: number;
}

export interface Observation extends Measurement {
  /** The traffic for each transaction, after subtracting what an idle cluster does in the same time. */
  readonly perTransaction: Traffic;
  readonly decisions: Decisions;
}

/** Computes every field of a `Traffic` in the same way. */
export function trafficOf(value: (key: keyof Traffic) => number): Traffic {
  const keys = ['messages', 'instances', 'syncs', 'networkBytes', 'logBytes', 'cpuMicroseconds'] as const;
  return Object.fromEntries(keys.map((key) => [key, value(key)])) as Record<keyof Traffic, number>;
}

export class InstrumentedCluster {
  readonly testbed: Testbed;
  /** The profile's conditions. They are in force only after `applyConditions`. */
  readonly conditions: Conditions;
  readonly #file: ConditionsFile;
  #idlePerMs = trafficOf(() => 0);

  private constructor(testbed: Testbed, conditions: Conditions, file: ConditionsFile) {
    this.testbed = testbed;
    this.conditions = conditions;
    this.#file = file;
  }

  static async start(defer: Defer, profile: Profile, options: TestbedOptions): Promise<InstrumentedCluster> {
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
    return new InstrumentedCluster(
      testbed,
      { ...REAL, instanceSyncMs: options.disk === 'off' ? 0 : instanceSyncMs, sites: options.sites },
      file,
    );
  }

  /** Applies the profile's conditions with these changes, and resolves when every node has them. */
  async applyConditions(changes: Partial<Conditions> = {}): Promise<void> {
    const version = this.#file.write({ ...this.conditions, ...changes });
    const { length } = this.testbed.cluster.nodes;
    while ((await this.testbed.usage())().total(CONDITIONS_VERSION) < version * length) {
      this.testbed.expectNoDeaths();
      await sleep(20);
    }
  }

  /** Runs `body` without the emulated delays, for example to load data. */
  async atFullSpeed<Result>(body: () => Promise<Result>): Promise<Result> {
    await this.applyConditions(REAL);
    const result = await body();
    await this.applyConditions();
    return result;
  }

  /** Measures idle traffic, such as heartbeats, so that `observe` can subtract it. */
  async observeIdle(): Promise<void> {
    const { traffic, elapsedMs } = await this.#during(() => sleep(IDLE_MS));
    this.#idlePerMs = trafficOf((key) => traffic[key] / elapsedMs);
  }

  async observe(run: () => Promise<Measurement>): Promise<Observation> {
    const counter = new DecisionCounter(await this.testbed.reports());
    const { result, traffic, elapsedMs } = await this.#during(run);
    const { decisions } = counter.add(await this.testbed.reports());
    const perTransaction = trafficOf(
      (key) => Math.max(0, traffic[key] - this.#idlePerMs[key] * elapsedMs) / result.completed,
    );
    return { ...result, perTransaction, decisions };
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
    const acceptors = allAcceptors(this.testbed.topology);
    const groups = groupsOf(this.testbed.topology);
    const journalBytes = (acceptor: string): number => usage([acceptor]).total('journal_bytes');
    return {
      messages: total('messages_sent') + total(CLIENT_MESSAGES),
      instances: total('consensus_instances'),
      syncs: (total('journal_syncs') * groups.length) / acceptors.length,
      networkBytes: total('bytes_sent'),
      // Take the maximum, because a commit does not wait for the slowest acceptor, which may still be behind.
      logBytes: sum(groups.map((group) => Math.max(...group.acceptors.map(journalBytes)))),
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
