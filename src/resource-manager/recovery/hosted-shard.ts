// The life of one shard on a data node, from loading its checkpoint until it is dropped or replaced. The shard first
// follows the log. When told to serve, it records a new incarnation in the log, applies all that its predecessors
// committed, and starts a resource manager. A cold start, a failover and a move all take this path.

import type { Incarnation, LogService } from '../../log-service/log-service.js';
import type { Multicast } from '../../multicast/multicast.js';
import type { ProcedureVersions } from '../../procedures/versions.js';
import type { ShardStage } from '../../protocol/shard-stage.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { Catalog, Deployment } from '../../sql/catalog/catalog.js';
import type { Inspector } from '../inspection/inspector.js';
import { ResourceManager } from '../resource-manager.js';
import { type AppliedPage, Follower, type ShardSource } from './follower.js';
import { MemoryCopy } from './memory-copy.js';

export interface HostedShardEvents {
  /** The stage or the incarnation has changed, or a reshard has begun or ended. */
  changed(): void;
  /** A later incarnation exists. Only `close` may follow. */
  replaced(): void;
}

/** With a `multicast`, the shard runs ordered calls. */
type HostedSource = ShardSource<LogService> & { readonly multicast?: Pick<Multicast, 'receive'> | undefined };

type State =
  | { stage: 'loading' | 'ready' }
  | { stage: 'starting'; log: Incarnation }
  | { stage: 'serving'; log: Incarnation; manager: ResourceManager }
  | { stage: 'quiescing' | 'quiesced'; log: Incarnation; manager: ResourceManager; resume: Cancel };

const FOLLOW_PERIOD_MS = 100;
const READY_LAG_MS = 1000;

export class HostedShard {
  readonly #runtime: Runtime;
  readonly #source: HostedSource;
  readonly #procedures: ProcedureVersions;
  readonly #inspector: Inspector;
  readonly #events: HostedShardEvents;
  readonly #copy: MemoryCopy;
  readonly #follower: Follower;
  readonly #gauges: readonly Cancel[];
  #state: State = { stage: 'loading' };
  #incarnation = 0;
  #progress: number | undefined;
  #caughtUpAtMs: number;
  #restMs = FOLLOW_PERIOD_MS;
  /** Cancels the pause that a follower makes between two reads once it has caught up. */
  #cancelRest: Cancel | undefined;

  constructor(
    runtime: Runtime,
    source: HostedSource,
    procedures: ProcedureVersions,
    inspector: Inspector,
    events: HostedShardEvents,
  ) {
    const { clock, meter } = runtime;
    this.#runtime = runtime;
    this.#source = source;
    this.#procedures = procedures;
    this.#inspector = inspector;
    this.#events = events;
    // Stopping the node lets the shard go to one that can load it, instead of waiting here for ever.
    const halt = (cause: Error): void => runtime.halt(cause);
    this.#copy = new MemoryCopy(clock, source, halt);
    this.#follower = new Follower(runtime, source, this.#copy, halt);
    this.#caughtUpAtMs = clock.nowMs();
    this.#gauges = [
      meter.gauge('shard_memory_bytes', () => this.#copy.sizeBytes, String(source.shard)),
      meter.gauge('follower_lag_ms', () => this.#lagMs, String(source.shard)),
    ];
    this.#advance();
  }

  get source(): ShardSource {
    return this.#source;
  }

  get sizeBytes(): number {
    return this.#copy.sizeBytes;
  }

  get stage(): ShardStage {
    return this.#state.stage;
  }

  /** It is 0 until the log has recorded an incarnation for this node. */
  get incarnation(): number {
    return this.#incarnation;
  }

  /** How far the copy has replayed the log. It is undefined until the first page after the checkpoint. */
  get progress(): number | undefined {
    return this.#progress;
  }

  get catalog(): Catalog | undefined {
    return this.#copy.catalog;
  }

  /** The deployment that the copy has committed. It is undefined while the copy is far behind the log. */
  get deployment(): Deployment | undefined {
    return this.stage === 'loading' ? undefined : this.#copy.deployment;
  }

  /** Takes the shard over, or goes back to serving after `quiesce`. */
  serve(): void {
    const state = this.#state;
    if (state.stage === 'ready') {
      this.#incarnate();
    } else if (state.stage === 'quiescing' || state.stage === 'quiesced') {
      this.#enter({ stage: 'serving', log: state.log, manager: state.manager });
      state.resume();
    }
  }

  /** Lets the transactions under way end and starts no more, so that a successor finds nothing to abort. */
  quiesce(): void {
    if (this.#state.stage !== 'serving') return;
    const { log, manager } = this.#state;
    const quiescing: State = { stage: 'quiescing', log, manager, resume: () => resume() };
    this.#enter(quiescing);
    const resume = manager.quiesce(() => {
      if (this.#state === quiescing) this.#enter({ ...quiescing, stage: 'quiesced' });
    });
  }

  /**
   * Whether every transaction that a predecessor voted on has an outcome, and is applied if it committed (rule 6). A
   * predecessor's vote can come before this incarnation in the log, and the last vote of its transaction after it.
   * Serving before that outcome is known would lose the transaction on this shard alone.
   */
  hasCompleteHistory(page: AppliedPage): boolean {
    return page.completeBelow >= this.#incarnation;
  }

  close(): void {
    const state = this.#state;
    this.#state = { stage: 'loading' };
    if ('manager' in state) state.manager.close();
    if ('log' in state) state.log.close();
    for (const cancel of this.#gauges) cancel();
    this.#cancelRest?.();
    this.#follower.close();
    this.#copy.discard();
  }

  get #lagMs(): number {
    return 'manager' in this.#state ? 0 : this.#runtime.clock.nowMs() - this.#caughtUpAtMs;
  }

  #advance(): void {
    this.#cancelRest?.();
    this.#cancelRest = undefined;
    this.#follower.advance((page) => this.#onApplied(page));
  }

  #onApplied(page: AppliedPage): void {
    const state = this.#state;
    this.#progress = page.progress;
    if (page.caughtUp) this.#caughtUpAtMs = this.#runtime.clock.nowMs();
    // A shard that served while its node was still loading the deployed procedures would have to refuse calls.
    const hasSoughtCode = (): boolean => this.#procedures.seek(this.#copy.deployment);
    if (state.stage === 'starting' && this.#incarnation > 0 && this.hasCompleteHistory(page) && hasSoughtCode()) {
      this.#startManager(state.log);
      return;
    }
    if (state.stage === 'loading' && page.caughtUp && hasSoughtCode()) this.#enter({ stage: 'ready' });
    if (state.stage === 'ready' && this.#lagMs > READY_LAG_MS) this.#enter({ stage: 'loading' });
    if (!page.caughtUp) {
      this.#advance();
      return;
    }
    const restMs = this.#restMs;
    this.#restMs = Math.min(2 * restMs + 1, FOLLOW_PERIOD_MS);
    this.#cancelRest = this.#runtime.clock.after(restMs, () => this.#advance());
  }

  #incarnate(): void {
    const log = this.#source.logService.incarnate(this.#source.shard, {
      begun: (incarnation) => {
        this.#incarnation = incarnation;
        this.#events.changed();
        this.#hurry();
      },
      replaced: () => this.#events.replaced(),
    });
    this.#enter({ stage: 'starting', log });
  }

  /**
   * The shard is out of service until the follower has caught up, so it reads again at once, with only brief pauses.
   */
  #hurry(): void {
    this.#restMs = 0;
    if (this.#cancelRest) this.#advance();
  }

  #startManager(log: Incarnation): void {
    const incarnation = this.#incarnation;
    const { replica } = this.#copy;
    this.#follower.close();
    const manager = new ResourceManager(this.#runtime, {
      replica,
      incarnation,
      log,
      procedures: this.#procedures,
      inspector: this.#inspector,
      multicast: this.#source.multicast,
      reshardChanged: () => this.#events.changed(),
    });
    this.#runtime.meter.count('incarnations');
    this.#runtime.logger.info({ shard: this.#source.shard, incarnation }, 'serving a shard');
    this.#enter({ stage: 'serving', log, manager });
  }

  #enter(state: State): void {
    this.#state = state;
    this.#events.changed();
  }
}
