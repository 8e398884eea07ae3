// The data role. It hosts the shards that the supervisor assigns to this node, and reports their state back. It keeps
// nothing on disk. A data node that hosts no shard is a spare.

import type { Archive } from '../../consensus/archive/archive.js';
import { MAX_SHARDS } from '../../log-service/limits.js';
import type { LogService } from '../../log-service/log-service.js';
import type { Multicast } from '../../multicast/multicast.js';
import type { ProcedureCode } from '../../procedures/versions.js';
import { Inspector } from '../../resource-manager/inspection/inspector.js';
import { HostedShard } from '../../resource-manager/recovery/hosted-shard.js';
import type { Standby } from '../../resource-manager/snapshots/standby-reads.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { Catalog } from '../../sql/catalog/catalog.js';
import { progressOf } from '../../sql/catalog/resharding.js';
import { ASSIGNMENTS, type Assignment, HEARTBEAT_PERIOD_MS, type Report } from '../supervisor/messages.js';
import { Reporter } from '../supervisor/reporter.js';
import { allCoordinators, type Topology } from '../topology.js';
import { NodeProcedures } from './node-procedures.js';

export interface DataNodeOptions {
  readonly archive: Archive;
  readonly logService: LogService;
  readonly multicast?: Pick<Multicast, 'receive'> | undefined;
  readonly code: ProcedureCode;
}

/** After this long without an assignment, the node assumes that there is no supervisor. An election takes less. */
const UNSUPERVISED_MS = 2000;
const LONGEST_HANDOVER_MS = 60_000;

export class DataNode {
  readonly inspector: Inspector;
  readonly #runtime: Runtime;
  readonly #topology: Topology;
  readonly #options: DataNodeOptions;
  readonly #shards = new Map<number, HostedShard>();
  readonly #procedures: NodeProcedures;
  readonly #reporter: Reporter;
  readonly #cancels: Cancel[];
  #hosting: Report['hosting'] = 'open';
  #supervisedAtMs = Number.NEGATIVE_INFINITY;
  #handedOver: (() => void) | undefined;

  constructor(runtime: Runtime, topology: Topology, options: DataNodeOptions) {
    this.#runtime = runtime;
    this.#topology = topology;
    this.#options = options;
    this.inspector = new Inspector(runtime);
    this.#procedures = new NodeProcedures(runtime, options.code);
    this.#reporter = new Reporter(runtime, allCoordinators(topology), () => ({
      hosting: this.#hosting,
      cluster: options.archive.cluster,
      ...this.#reportProcedures(),
      layout: layoutOf(this.#shards.get(0)?.catalog),
      shards: Array.from(this.#shards, ([shard, { stage, incarnation, progress }]) => ({
        shard,
        stage,
        incarnation,
        progress,
      })),
    }));
    this.#cancels = [runtime.network.listen(ASSIGNMENTS, (_, assignment) => this.#onAssignment(assignment))];
  }

  get waitingFor(): string[] {
    const waits = this.#isSupervised ? [] : ['word from the leading coordinator node'];
    for (const [shard, { stage }] of this.#shards) {
      if (stage === 'loading') waits.push(`shard ${shard} to catch up with the log`);
      if (stage === 'starting') waits.push(`shard ${shard} to resolve the transactions of its last incarnation`);
    }
    return [...waits, ...this.#procedures.waitingFor];
  }

  get canHost(): boolean {
    return this.#isSupervised && !this.hasOtherCode;
  }

  get hasOtherCode(): boolean {
    return this.#procedures.report.hasOtherCode === true;
  }

  /** The shards of which the node may keep read copies: those that it follows and, with `evenServed`, all others. */
  standbys(evenServed: boolean): ReadonlyMap<number, Standby> {
    return new Map([...this.#shards].filter(([, { stage }]) => evenServed || stage === 'loading' || stage === 'ready'));
  }

  /**
   * Asks the supervisor to move this node's shards elsewhere, and calls `done` when they have gone. It also calls
   * `done` if no other node can take them, if there is no supervisor, or after a minute.
   */
  handOver(done: () => void): void {
    const { clock } = this.#runtime;
    const deadlineMs = clock.nowMs() + LONGEST_HANDOVER_MS;
    this.#handedOver = done;
    this.#setHosting('leaving');
    const check = (): void => {
      if (this.#shards.size === 0 || !this.#isSupervised || clock.nowMs() > deadlineMs) this.#endHandover();
    };
    this.#cancels.push(clock.after(0, check), clock.every(HEARTBEAT_PERIOD_MS, check));
  }

  close(): void {
    for (const cancel of this.#cancels) cancel();
    for (const hosted of this.#shards.values()) hosted.close();
    this.#shards.clear();
    this.#reporter.close();
    this.#procedures.close();
    this.inspector.close();
  }

  get #isSupervised(): boolean {
    return this.#runtime.clock.nowMs() - this.#supervisedAtMs < UNSUPERVISED_MS;
  }

  #reportProcedures(): NodeProcedures['report'] {
    for (const { deployment } of this.#shards.values()) this.#procedures.learn(deployment);
    return this.#procedures.report;
  }

  #onAssignment(assignment: Assignment): void {
    this.#supervisedAtMs = this.#runtime.clock.nowMs();
    this.#runtime.blame?.learn(assignment.culprits);
    this.#procedures.learn(assignment.deployment);
    // An answer to an older report could drop a shard that this node has begun to serve since.
    if (!this.#reporter.isCurrent(assignment)) return;
    const duties = new Map(assignment.duties.map(({ shard, duty }) => [shard, duty]));
    for (const [shard, hosted] of this.#shards) {
      const duty = duties.get(shard);
      if (duty === 'serve') hosted.serve();
      else if (duty === 'quiesce') hosted.quiesce();
      // A copy that has served may hold uncommitted changes, so it cannot go back to following the log.
      else if (duty === undefined || (hosted.stage !== 'loading' && hosted.stage !== 'ready')) this.#drop(shard);
    }
    for (const [shard, duty] of duties) {
      if (duty === 'follow' && shard < MAX_SHARDS && !this.#shards.has(shard)) this.#follow(shard);
    }
    if (this.#hosting !== 'leaving') this.#setHosting(assignment.drained ? 'drained' : 'open');
    else if (assignment.alone || this.#shards.size === 0) this.#endHandover();
  }

  #follow(shard: number): void {
    const { archive, logService, multicast } = this.#options;
    const source = { shard, shards: this.#topology.shards, archive, logService, multicast };
    const hosted = new HostedShard(this.#runtime, source, this.#procedures.versions, this.inspector, {
      changed: () => this.#reporter.changed(),
      replaced: () => this.#drop(shard),
    });
    this.#shards.set(shard, hosted);
    this.#reporter.changed();
  }

  #drop(shard: number): void {
    const hosted = this.#shards.get(shard);
    if (hosted?.incarnation) this.#runtime.logger.info({ shard }, 'no longer serving a shard');
    hosted?.close();
    this.#shards.delete(shard);
    this.#reporter.changed();
  }

  #setHosting(hosting: Report['hosting']): void {
    if (hosting === this.#hosting) return;
    this.#hosting = hosting;
    this.#reporter.changed();
  }

  #endHandover(): void {
    const done = this.#handedOver;
    this.#handedOver = undefined;
    done?.();
  }
}

function layoutOf(catalog: Catalog | undefined): Report['layout'] {
  if (catalog?.resharded === undefined) return undefined;
  const shards = Math.max(catalog.shards, catalog.resharding?.to ?? 0);
  return { shards, opened: catalog.resharded.opened, reshard: progressOf(catalog) };
}
