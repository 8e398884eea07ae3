// One attempt at an ordered call. It is an interactive transaction that multicasts its keys before its first request, and
// that aborts rather than do anything which those keys do not cover. It runs, votes and ends like any other.

import type { Ordered, OrderedPart } from '../../multicast/multicast.js';
import type { GroupOutput, Step } from '../../protocol/shard-messages.js';
import type { Cancel } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Key } from '../../sql/values.js';
import type { AttemptOptions } from '../interactive/attempt-options.js';
import { InteractiveTransaction } from '../interactive/interactive-transaction.js';
import type { ClusterClient } from '../requests/cluster-client.js';
import type { Announcer } from './announcer.js';

/** How long a call waits to learn which incarnations serve its shards, as after connecting or during a failover. */
const LOCATE_MS = 1000;
const LOCATE_PAUSE_MS = 25;

/** The calls that are meant for one shard. */
export interface Share {
  readonly keys: Set<Key>;
  readonly steps: Set<Step>;
}

export class OrderedTransaction extends InteractiveTransaction {
  readonly #client: ClusterClient;
  readonly #announcer: Announcer;
  readonly #shares: ReadonlyMap<number, Share>;
  /** The shards that have been sent no request. */
  readonly #unasked: Set<number>;
  #hasStalled = false;
  #announcing: Promise<void> | undefined;
  #announced: { readonly message: Ordered; readonly stop: Cancel } | undefined;

  constructor(client: ClusterClient, options: AttemptOptions, announcer: Announcer, shares: Map<number, Share>) {
    super(client, { ...options, ordered: true });
    this.#client = client;
    this.#announcer = announcer;
    this.#shares = shares;
    this.#unasked = new Set(shares.keys());
  }

  get wasAnnounced(): boolean {
    return this.#announced !== undefined;
  }

  /** Whether one of its shards has been silent. A long procedure does that, and would do it to the next attempt too. */
  get hasStalled(): boolean {
    return this.#hasStalled;
  }

  override async roundTrip(shard: number, groups: Step[][], catalog: number | null): Promise<readonly GroupOutput[]> {
    await this.#prepare(shard, groups);
    return super.roundTrip(shard, groups, catalog);
  }

  override async lastRoundTrip(
    shard: number,
    groups: Step[][],
    catalog: number | null,
  ): Promise<readonly GroupOutput[]> {
    await this.#prepare(shard, groups);
    return super.lastRoundTrip(shard, groups, catalog);
  }

  /** The attempt is over, so it gives up its place on each shard that may not know that. */
  override stopDeadlineTimer(): void {
    super.stopDeadlineTimer();
    if (this.#announced === undefined) return;
    this.#announced.stop();
    const shards = this.error === undefined ? this.#unasked : this.#shares.keys();
    for (const shard of shards) this.#announcer.notify(shard, { type: 'withdraw', call: this.name });
  }

  async #prepare(shard: number, groups: Step[][]): Promise<void> {
    const share = this.#shares.get(shard);
    if (share === undefined || !groups.flat().every((step) => share.steps.has(step)))
      return this.#giveUp('A call needed more than its key');
    this.#announcing ??= this.#announce();
    await this.#announcing;
    // A later incarnation would wait in vain for the call's delivery.
    if (this.#announced === undefined || !this.#announcer.reaches(this.#announced.message)) this.#onLost();
    this.#unasked.delete(shard);
  }

  async #announce(): Promise<void> {
    const { clock, directory } = this.#client;
    const untilMs = clock.nowMs() + Math.min(LOCATE_MS, this.remainingMs / 2);
    while (this.error === undefined) {
      const parts = this.#parts();
      if (parts.length === this.#shares.size) {
        const message = { id: this.name, parts };
        const stalled = (): void => {
          this.#hasStalled = true;
        };
        this.#announced = { message, stop: this.#announcer.announce(message, { lost: () => this.#onLost(), stalled }) };
        return;
      }
      if (clock.nowMs() + LOCATE_PAUSE_MS > untilMs) return;
      directory.poll();
      await this.#client.pause(LOCATE_PAUSE_MS);
    }
  }

  /** Leaves out the shards that are out of reach. */
  #parts(): OrderedPart[] {
    return [...this.#shares].flatMap(([shard, { keys }]) => {
      const location = this.#client.links.locationOf(shard);
      return location === undefined ? [] : [{ shard, incarnation: location.incarnation, keys: [...keys] }];
    });
  }

  #onLost(): void {
    this.#giveUp('One of its shards moved or went out of reach');
  }

  /** Like any `abort`, this does nothing once the commit request has left (rule 7). */
  #giveUp(cause: string): void {
    this.abort(new SprintError('CONFLICT', `${cause}, so the transaction was rolled back. Run it again.`));
  }
}
