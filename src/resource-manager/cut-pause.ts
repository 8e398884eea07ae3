// A serving shard's part in a cut. For one round trip to the `CutMaker` it casts no vote, and then it logs a marker. The
// pause takes no lock and waits for no transaction. If the maker goes silent, the shard resumes and refuses to mark.

import type { Incarnation } from '../log-service/log-service.js';
import { CUT_STEP_REPLIES, type CutStep, cutStepService } from '../protocol/cut-messages.js';
import type { BodyOf } from '../protocol/shard-messages.js';
import type { NodeId } from '../runtime/network.js';
import type { Cancel, Runtime } from '../runtime/runtime.js';
import { encodeMarker } from './cut-marker.js';
import { MAX_TRANSACTIONS } from './failures.js';

export interface CutPauseParts {
  readonly shard: number;
  readonly incarnation: number;
  readonly log: Incarnation;
  openedShards(): number;
  votesCast(): number;
  /** The multi-shard transactions on which the shard has voted, and whose outcome it has not heard. */
  begun(): BodyOf<'commit'>[];
  /** Votes on the transaction now, unless the shard has already done so or never will. */
  vote(commit: BodyOf<'commit'>): void;
  resumed(): void;
}

interface Pause {
  readonly cut: string;
  /** No other pause has this name, not even one that a late duplicate of the request begins for the same cut. */
  readonly name: string;
  /** How many votes the shard had cast when the pause began. One more would break the pause. */
  readonly votesCast: number;
  readonly cancelLimit: Cancel;
  readonly postponed: (() => void)[];
}

export class CutPause {
  readonly #runtime: Runtime;
  readonly #parts: CutPauseParts;
  readonly #stopListening: Cancel;
  #pause: Pause | undefined;
  #pauses = 0;
  #latestMarker: { readonly cut: string; isRecorded: boolean } | undefined;

  constructor(runtime: Runtime, parts: CutPauseParts) {
    this.#runtime = runtime;
    this.#parts = parts;
    this.#stopListening = runtime.network.listen(cutStepService(parts.shard), (from, step) =>
      this.#receive(from, step),
    );
  }

  /** Runs work that may cast a vote once the pause is over. Too much of it ends the pause, and the cut then fails. */
  postpone(later: () => void): void {
    if ((this.#pause?.postponed.push(later) ?? 0) >= 4 * MAX_TRANSACTIONS) this.#resume();
  }

  get isPaused(): boolean {
    return this.#pause !== undefined;
  }

  close(): void {
    this.#stopListening();
    this.#pause?.cancelLimit();
    this.#pause = undefined;
  }

  #receive(from: NodeId, step: CutStep): void {
    const { cut } = step;
    if (cut === this.#latestMarker?.cut) {
      if (step.type === 'mark' && this.#latestMarker.isRecorded) this.#reply(from, 'marked', cut);
    } else if (step.type === 'probe') {
      this.#reply(from, this.#parts.log.trouble === undefined ? 'ready' : 'refused', cut);
    } else if (step.type === 'pause') {
      this.#onPause(from, step);
    } else if (step.type === 'mark') {
      this.#onMark(from, step);
    } else if (cut === this.#pause?.cut) {
      this.#resume();
    }
  }

  #onPause(from: NodeId, { cut, limitMs }: Extract<CutStep, { type: 'pause' }>): void {
    const { clock, network } = this.#runtime;
    const { shard, incarnation } = this.#parts;
    this.#pause ??= {
      cut,
      name: `${incarnation}.${++this.#pauses}`,
      votesCast: this.#parts.votesCast(),
      cancelLimit: clock.after(limitMs, () => this.#resume()),
      postponed: [],
    };
    // One cut at a time, so that the markers of two cuts have the same order on every shard.
    if (this.#pause.cut !== cut) return this.#reply(from, 'refused', cut);
    const begun = this.#parts.begun();
    network.send(from, CUT_STEP_REPLIES, { type: 'paused', cut, shard, pause: this.#pause.name, begun });
  }

  #onMark(from: NodeId, { cut, pause, begun, readers }: Extract<CutStep, { type: 'mark' }>): void {
    const isUnbroken = this.#pause?.name === pause && this.#pause.votesCast === this.#parts.votesCast();
    if (!isUnbroken || this.#pause?.cut !== cut) return this.#reply(from, 'refused', cut);
    const { log } = this.#parts;
    const marker = { cut, isRecorded: false };
    this.#latestMarker = marker;
    this.completeVotes(begun);
    const shards = this.#parts.openedShards();
    log.voteSingleShard(encodeMarker({ cut, shards, readers, timeMs: this.#runtime.clock.wallMs() }), () => {
      marker.isRecorded = true;
      log.publish();
      this.#reply(from, 'marked', cut);
    });
    this.#resume();
  }

  /**
   * Another shard has voted on these transactions ahead of its marker. Without this shard's vote ahead of this marker,
   * the cut would hold half of a transaction. They hold all their locks (rule 4), so none has to wait.
   */
  completeVotes(begun: readonly BodyOf<'commit'>[]): void {
    for (const commit of begun) this.#parts.vote(commit);
  }

  #resume(): void {
    const pause = this.#pause;
    this.#pause = undefined;
    pause?.cancelLimit();
    for (const run of pause?.postponed ?? []) run();
    this.#parts.resumed();
  }

  #reply(to: NodeId, type: 'ready' | 'marked' | 'refused', cut: string): void {
    this.#runtime.network.send(to, CUT_STEP_REPLIES, { type, cut, shard: this.#parts.shard });
  }
}
