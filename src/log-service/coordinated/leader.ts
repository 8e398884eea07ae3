// A coordinator from the moment that it leads the log and has applied all of it, until it is deposed.
// It packs the shards' records into instances, and tells each shard what the ledger makes of them.

import type { Leadership } from '../../consensus/consensus.js';
import { unreachable } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { MAX_IN_FLIGHT_BYTES, MAX_PART_BYTES } from '../limits.js';
import { Inbox } from './inbox.js';
import { Ledger, type ShardState, type Snapshot } from './ledger.js';
import { type ProgressProbe, shardLogService, type ToLeader } from './messages.js';
import { Pacer } from './pacer.js';
import {
  encodeInstance,
  INSTANCE_OVERHEAD_BYTES,
  type IncarnationClaim,
  type LogRecord,
  recordBytes,
} from './records.js';

/** With this many instances undecided, records wait until they fill one. So batches grow with the load. */
const EAGER_INSTANCES = 2;
const MAX_INSTANCES = 64;

/** The fences that an incarnation had raised when a round started. */
type Asked = readonly (readonly [shard: number, inbox: Inbox, fences: number])[];

interface Proposal {
  asked: Asked;
  readonly records: readonly LogRecord[];
  readonly value: Uint8Array;
  readonly votes: number;
  decided: boolean;
}

export class LeadingCoordinator {
  readonly #runtime: Runtime;
  readonly #leadership: Leadership;
  readonly #maxInstanceBytes: number;
  readonly #ledger: Ledger;
  readonly #inboxes: Inbox[];
  /** The inboxes that may have a record to propose, the longest waiting first. */
  readonly #ready = new Set<Inbox>();
  /** About how much they hold. */
  #readyBytes = 0;
  /** In the order of their instances, from the ledger's next. */
  readonly #proposals: Proposal[] = [];
  #proposedBytes = 0;
  /** The shards whose status has changed since it was last sent. */
  readonly #changed = new Set<number>();
  /** The shards whose fences wait for a round to start: an instance, or else a barrier. */
  readonly #fencing = new Set<number>();
  readonly #pacer = new Pacer();
  /** About how many votes and fences have come since the last round started. */
  #gathered = 0;
  #cancelPause: Cancel | undefined;
  #barrierRunning = false;
  #packing = false;
  #closed = false;

  constructor(runtime: Runtime, leadership: Leadership, maxValueBytes: number, snapshot: Snapshot) {
    this.#runtime = runtime;
    this.#leadership = leadership;
    this.#maxInstanceBytes = Math.min(maxValueBytes, MAX_PART_BYTES) - INSTANCE_OVERHEAD_BYTES;
    this.#inboxes = snapshot.accounts.map((state) => new Inbox(state.recorded));
    this.#ledger = new Ledger(snapshot, {
      recorded: (batch) => this.#changed.add(batch.shard),
      decided: (shard) => this.#changed.add(shard),
      incarnated: (shard) => this.#onIncarnated(shard),
    });
  }

  snapshot(): Snapshot {
    return this.#ledger.snapshot();
  }

  receive(from: NodeId, message: ToLeader): void {
    const { shard } = message;
    const inbox = this.#inboxes[shard];
    const state = this.#ledger.stateOf(shard);
    if (inbox === undefined || state === undefined) return;
    if (message.type === 'claim') {
      this.#onClaim(from, message, inbox, state);
    } else if (message.incarnation === 0 || !this.#ledger.isCurrent(shard, message.incarnation)) {
      this.#sendHolder(from, shard);
      this.#checkLead();
    } else {
      inbox.host = from;
      this.#dispatch(from, message, inbox);
    }
  }

  /** False if the instance decided another's value, after which this leader's inboxes are out of step. */
  decided(instance: number, value: Uint8Array, ownRound: boolean): boolean {
    const proposal = this.#proposals[instance - this.#ledger.next];
    if (proposal === undefined) return false;
    if (value !== proposal.value && Buffer.compare(value, proposal.value) !== 0) return false;
    proposal.decided = true;
    if (!ownRound) {
      // A successor that was sent the same runs may have decided the same bytes here long ago, and a claim since.
      for (const [shard] of proposal.asked) this.#fencing.add(shard);
      proposal.asked = [];
    }
    for (let first = this.#proposals[0]; first?.decided; first = this.#proposals[0]) {
      this.#proposals.shift();
      this.#proposedBytes -= first.value.length;
      this.#ledger.apply(first.records, 1);
      this.#confirm(first.asked);
    }
    this.#afterRound();
    return true;
  }

  close(): void {
    this.#closed = true;
    this.#cancelPause?.();
  }

  #dispatch(from: NodeId, message: Exclude<ToLeader, IncarnationClaim>, inbox: Inbox): void {
    switch (message.type) {
      case 'run': {
        const sizeBytes = recordBytes(message);
        if (sizeBytes > this.#maxInstanceBytes) {
          this.#runtime.logger.warn({ from, sizeBytes }, 'dropped votes too large to propose: restart their node');
          return;
        }
        inbox.addBatch(message);
        this.#readyBytes += sizeBytes;
        this.#gathered += message.votes;
        this.#wake(inbox);
        break;
      }
      case 'fence':
        this.#onFence(message.shard, message.fences, inbox);
        break;
      case 'probe':
        this.#onProbe(from, message, inbox);
        break;
      default:
        unreachable(message);
    }
  }

  #onClaim(from: NodeId, claim: IncarnationClaim, inbox: Inbox, state: Readonly<ShardState>): void {
    if (claim.replaces === state.incarnation) {
      inbox.addClaim(from, claim);
      this.#wake(inbox);
      return;
    }
    this.#sendHolder(from, claim.shard);
    this.#checkLead();
  }

  #onProbe(from: NodeId, { shard, incarnation, fences, sent, resends }: ProgressProbe, inbox: Inbox): void {
    this.#sendStatus(shard);
    const missing = inbox.firstMissing;
    if (missing < sent) {
      this.#runtime.network.send(from, shardLogService, { type: 'resend', shard, incarnation, from: missing, resends });
    }
    if (fences > inbox.fencesConfirmed) this.#onFence(shard, fences, inbox);
    else this.#checkLead();
  }

  #onFence(shard: number, fences: number, inbox: Inbox): void {
    this.#gathered++;
    inbox.fencesAsked = Math.max(inbox.fencesAsked, fences);
    this.#fencing.add(shard);
    this.#packSoon();
  }

  #onIncarnated(shard: number): void {
    const replaced = this.#inboxes[shard];
    if (replaced === undefined) return;
    this.#ready.delete(replaced);
    this.#inboxes[shard] = new Inbox(0);
    for (const node of [replaced.host, replaced.claimant]) if (node !== undefined) this.#sendHolder(node, shard);
  }

  /** A leader that was deposed while idle would never find out, and would leave the shards waiting. */
  #checkLead(): void {
    if (!this.#barrierRunning) this.#startBarrier();
  }

  // Rule 5. An incarnation begins only when a leader has applied its claim. If no later leader existed when
  // the barrier started, that leader is this one, and the claim has put a new inbox in the old one's place.
  // An instance that this leader's own round decides serves as well: no later leader existed when it was proposed.
  #takeAsked(): Asked {
    const asked: [shard: number, inbox: Inbox, fences: number][] = [];
    for (const shard of this.#fencing) {
      const inbox = this.#inboxes[shard];
      if (inbox !== undefined) asked.push([shard, inbox, inbox.fencesAsked]);
    }
    this.#fencing.clear();
    return asked;
  }

  #startBarrier(): void {
    const asked = this.#takeAsked();
    this.#barrierRunning = true;
    this.#leadership.barrier(() => {
      if (this.#closed) return;
      this.#barrierRunning = false;
      this.#confirm(asked);
      this.#afterRound();
    });
  }

  #confirm(asked: Asked): void {
    for (const [shard, inbox, fences] of asked) {
      inbox.fencesConfirmed = Math.max(inbox.fencesConfirmed, fences);
      this.#changed.add(shard);
    }
  }

  #afterRound(): void {
    for (const shard of this.#changed) this.#sendStatus(shard);
    this.#changed.clear();
    this.#packSoon();
  }

  #wake(inbox: Inbox): void {
    this.#ready.add(inbox);
    this.#packSoon();
  }

  #packSoon(): void {
    if (this.#packing || !(this.#mayPropose() || this.#needsBarrier())) return;
    this.#packing = true;
    const { clock } = this.#runtime;
    clock.defer(() => {
      this.#packing = false;
      const pauseMs =
        this.#readyBytes < this.#maxInstanceBytes ? this.#pacer.pauseMs(clock.nowMs(), this.#gathered) : 0;
      if (pauseMs === 0) this.#startRound();
      else if (!this.#closed) this.#cancelPause ??= clock.after(pauseMs, () => this.#startRound());
    });
  }

  #startRound(): void {
    this.#cancelPause?.();
    this.#cancelPause = undefined;
    if (this.#closed || !(this.#mayPropose() || this.#needsBarrier())) return;
    while (this.#mayPropose()) this.#propose(this.#takeRecords());
    if (this.#needsBarrier()) this.#startBarrier();
    let undecidedVotes = 0;
    for (const { votes } of this.#proposals) undecidedVotes += votes;
    this.#pacer.started(this.#runtime.clock.nowMs(), this.#gathered, undecidedVotes);
    this.#gathered = 0;
  }

  #needsBarrier(): boolean {
    return this.#fencing.size > 0 && this.#ready.size === 0 && !this.#barrierRunning;
  }

  #mayPropose(): boolean {
    if (this.#ready.size === 0) return false;
    const undecided = this.#proposals.length;
    if (undecided < EAGER_INSTANCES) return true;
    const hasRoom = undecided < MAX_INSTANCES && this.#proposedBytes < MAX_IN_FLIGHT_BYTES;
    return hasRoom && this.#readyBytes >= this.#maxInstanceBytes;
  }

  #takeRecords(): LogRecord[] {
    const records: LogRecord[] = [];
    let roomBytes = this.#maxInstanceBytes;
    for (const inbox of [...this.#ready]) {
      const before = records.length;
      for (let record = inbox.first; record !== undefined; record = inbox.first) {
        const sizeBytes = recordBytes(record);
        if (sizeBytes > roomBytes) break;
        roomBytes -= sizeBytes;
        records.push(record);
        inbox.remove(record);
      }
      // A shard that was served goes to the back, or one with a large vote would keep the others out.
      if (records.length > before || inbox.first === undefined) this.#ready.delete(inbox);
      if (inbox.first !== undefined) this.#ready.add(inbox);
    }
    this.#readyBytes = this.#ready.size === 0 ? 0 : this.#readyBytes - (this.#maxInstanceBytes - roomBytes);
    return records;
  }

  #propose(records: readonly LogRecord[]): void {
    if (records.length === 0) return;
    const value = encodeInstance(records);
    const instance = this.#ledger.next + this.#proposals.length;
    let votes = 0;
    for (const record of records) if (record.type === 'run') votes += record.votes;
    this.#proposals.push({ asked: this.#takeAsked(), records, value, votes, decided: false });
    this.#proposedBytes += value.length;
    this.#leadership.propose(instance, value);
    this.#runtime.meter.observe('log_batch_votes', votes);
    this.#runtime.meter.observe('log_batch_bytes', value.length);
  }

  #sendStatus(shard: number): void {
    const inbox = this.#inboxes[shard];
    const state = this.#ledger.stateOf(shard);
    if (inbox?.host === undefined || state === undefined) return;
    const { incarnation, recorded, heard } = state;
    this.#runtime.network.send(inbox.host, shardLogService, {
      type: 'status',
      shard,
      incarnation,
      recorded,
      heard,
      outcomes: [...state.outcomes],
      fences: inbox.fencesConfirmed,
    });
  }

  #sendHolder(to: NodeId, shard: number): void {
    const state = this.#ledger.stateOf(shard);
    if (state === undefined) return;
    const { incarnation, token } = state;
    const maxRunBytes = this.#maxInstanceBytes;
    this.#runtime.network.send(to, shardLogService, { type: 'holder', shard, incarnation, token, maxRunBytes });
  }
}
