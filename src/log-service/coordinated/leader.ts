// A coordinator's work from the moment that it leads the log and has applied all of it, until it is deposed. It packs
// the shards' records into instances, applies the decided instances to the ledger, and sends each shard its resulting
// state. An exchange is one round trip to the acceptors: a proposal, or a read barrier.

import { Courier, PACKET_OVERHEAD_BYTES } from '../../consensus/channels/courier.js';
import type { Leadership } from '../../consensus/consensus.js';
import { isInGroup, type LogGroup } from '../../consensus/log-groups.js';
import { unreachable } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { MAX_IN_FLIGHT_BYTES } from '../limits.js';
import { Inbox } from './inbox.js';
import { Ledger, type Snapshot } from './ledger.js';
import { ledgerChannelService, type ProgressProbe, shardLogService, type ToLeader } from './messages.js';
import { Pacer } from './pacer.js';
import {
  type Entry,
  encodeInstance,
  entryBytes,
  type IncarnationClaim,
  type LogRecord,
  maxRecordBytes,
  recordBytes,
} from './records.js';

/**
 * While this many instances are undecided, records wait until they fill a whole instance. So instances grow with the
 * load.
 */
const EAGER_INSTANCES = 2;
const MAX_INSTANCES = 64;

/**
 * For each incarnation with waiting fences, how many it had raised when an exchange started. The exchange confirms
 * those.
 */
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
  /** Present only if there are several log groups. */
  readonly #courier: Courier<Entry> | undefined;
  readonly #gauges: Cancel[] = [];
  /** The identity that a new group has yet to propose. */
  #identity: string | undefined;
  /** The inboxes that may have a record to propose, the longest waiting first. */
  readonly #ready = new Set<Inbox>();
  /** About how many bytes the ready inboxes hold. */
  #readyBytes = 0;
  /** The proposals not yet applied to the ledger, in the order of their instances. The first is for `ledger.next`. */
  readonly #proposals: Proposal[] = [];
  #proposedBytes = 0;
  /** The shards whose status has changed since it was last sent. */
  readonly #changed = new Set<number>();
  /** The shards whose fences wait for the next exchange: an instance if there is one to propose, or else a barrier. */
  readonly #fencing = new Set<number>();
  readonly #pacer = new Pacer();
  /** About how many votes and fences have come since the last exchange started. */
  #gathered = 0;
  #cancelPause: Cancel | undefined;
  #barrierRunning = false;
  #packing = false;
  #closed = false;

  constructor(
    runtime: Runtime,
    leadership: Leadership,
    maxValueBytes: number,
    snapshot: Snapshot,
    groups: readonly LogGroup[] = [],
  ) {
    this.#runtime = runtime;
    this.#leadership = leadership;
    this.#maxInstanceBytes = maxRecordBytes(maxValueBytes);
    this.#inboxes = snapshot.accounts.map((state) => new Inbox(state.recorded));
    this.#ledger = new Ledger(snapshot, {
      recorded: (batch) => this.#changed.add(batch.shard),
      decided: (shard) => this.#changed.add(shard),
      incarnated: (shard) => this.#onIncarnated(shard),
    });
    const { peers } = this.#ledger;
    if (peers === undefined) return;
    const onInput = (): void => {
      this.#gathered++;
      this.#packSoon();
    };
    const { group, channels } = peers;
    this.#courier = new Courier(runtime, {
      service: ledgerChannelService,
      group,
      groups,
      channels,
      sizeOf: entryBytes,
      onInput,
    });
    for (const peer of groups.keys()) {
      if (peer !== group)
        this.#gauges.push(runtime.meter.gauge('log_group_outbox', () => channels.with(peer).outbox.length, `${peer}`));
    }
    this.#identity = peers.hasIdentity ? undefined : runtime.random.token();
    this.#afterExchange();
  }

  /** What keeps the group from serving its shards, if anything. */
  get waitingFor(): string | undefined {
    return this.#ledger.peers?.waitingFor;
  }

  snapshot(): Snapshot {
    return this.#ledger.snapshot();
  }

  receive(from: NodeId, message: ToLeader): void {
    const { shard } = message;
    const { peers } = this.#ledger;
    if (!isInGroup(shard, peers)) return;
    if (peers?.isWelcome === false) return this.#checkLead();
    this.#inboxes[shard] ??= new Inbox(0);
    const inbox = this.#inboxes[shard];
    if (message.type === 'claim') {
      this.#onClaim(from, message, inbox);
    } else if (message.incarnation === 0 || !this.#ledger.isCurrent(shard, message.incarnation)) {
      this.#sendHolder(from, shard);
      this.#checkLead();
    } else {
      inbox.host = from;
      this.#dispatch(from, message, inbox);
    }
  }

  /**
   * Applies a decision. Returns false if the instance decided another proposer's value. This leader's inboxes then no
   * longer match the log, and it must step down.
   */
  decided(instance: number, value: Uint8Array, ownRound: boolean): boolean {
    const proposal = this.#proposals[instance - this.#ledger.next];
    if (proposal === undefined) return false;
    if (value !== proposal.value && Buffer.compare(value, proposal.value) !== 0) return false;
    proposal.decided = true;
    if (!ownRound) {
      // This decision confirms no fence. A successor that was sent the same batches may have decided the same bytes
      // here long ago, and a claim since then. The fences wait for another exchange.
      for (const [shard] of proposal.asked) this.#fencing.add(shard);
      proposal.asked = [];
    }
    for (let first = this.#proposals[0]; first?.decided; first = this.#proposals[0]) {
      this.#proposals.shift();
      this.#proposedBytes -= first.value.length;
      this.#ledger.apply(first.records, 1);
      this.#confirm(first.asked);
    }
    this.#afterExchange();
    return true;
  }

  close(): void {
    this.#closed = true;
    this.#courier?.close();
    for (const cancel of this.#gauges) cancel();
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
      case 'publish':
        this.#leadership.sendDecisionNotice?.();
        break;
      case 'probe':
        this.#onProbe(from, message, inbox);
        break;
      default:
        unreachable(message);
    }
  }

  #onClaim(from: NodeId, claim: IncarnationClaim, inbox: Inbox): void {
    if (claim.replaces === this.#ledger.stateOf(claim.shard).incarnation) {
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
    // The new incarnation serves only once its follower has read this claim, perhaps through another coordinator.
    this.#leadership.sendDecisionNotice?.();
    for (const node of [replaced.host, replaced.claimant]) if (node !== undefined) this.#sendHolder(node, shard);
  }

  /**
   * Starts a barrier. Without one, a leader that was deposed while idle would never find out, and would keep shards
   * waiting.
   */
  #checkLead(): void {
    if (!this.#barrierRunning) this.#startBarrier();
  }

  // Rule 5: why an exchange confirms the fences that were raised before it. An incarnation begins only when a leader
  // has applied its claim. If no later leader existed when the barrier started, then this leader applied every such
  // claim, and replaced the old incarnation's inbox, so the confirmation never reaches a replaced incarnation. An
  // instance that this leader's own round decides proves the same: no later leader existed when it was proposed.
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
      this.#afterExchange();
    });
  }

  #confirm(asked: Asked): void {
    for (const [shard, inbox, fences] of asked) {
      inbox.fencesConfirmed = Math.max(inbox.fencesConfirmed, fences);
      this.#changed.add(shard);
    }
  }

  #afterExchange(): void {
    for (const shard of this.#changed) this.#sendStatus(shard);
    this.#changed.clear();
    this.#courier?.flush();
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
      if (pauseMs === 0) this.#startExchange();
      else if (!this.#closed) this.#cancelPause ??= clock.after(pauseMs, () => this.#startExchange());
    });
  }

  #startExchange(): void {
    this.#cancelPause?.();
    this.#cancelPause = undefined;
    if (this.#closed || !(this.#mayPropose() || this.#needsBarrier())) return;
    while (this.#mayPropose()) {
      const records = this.#takeRecords();
      // A group with a larger `maxProposalBytes` may have sent an entry that no instance here can hold.
      if (records.length === 0 && this.#ready.size === 0) break;
      this.#propose(records);
    }
    if (this.#needsBarrier()) this.#startBarrier();
    let undecidedVotes = 0;
    for (const { votes } of this.#proposals) undecidedVotes += votes;
    this.#pacer.started(this.#runtime.clock.nowMs(), this.#gathered, undecidedVotes);
    this.#gathered = 0;
  }

  #needsBarrier(): boolean {
    return this.#fencing.size > 0 && !this.#hasRecords && !this.#barrierRunning;
  }

  get #hasRecords(): boolean {
    return this.#ready.size > 0 || this.#identity !== undefined || this.#courier?.hasInput === true;
  }

  #mayPropose(): boolean {
    if (!this.#hasRecords) return false;
    const undecided = this.#proposals.length;
    if (undecided < EAGER_INSTANCES) return true;
    const hasRoom = undecided < MAX_INSTANCES && this.#proposedBytes < MAX_IN_FLIGHT_BYTES;
    return hasRoom && this.#readyBytes >= this.#maxInstanceBytes;
  }

  #takeRecords(): LogRecord[] {
    const records: LogRecord[] = [];
    if (this.#identity !== undefined) {
      records.push({ type: 'identity', identity: this.#identity });
      this.#identity = undefined;
      return records;
    }
    // Packets and batches take turns at being first, so that neither kind can keep the other out.
    const arePacketsFirst = (this.#ledger.next + this.#proposals.length) % 2 === 0;
    if (arePacketsFirst) this.#takeBatches(records, this.#takePackets(records, this.#maxInstanceBytes));
    else this.#takePackets(records, this.#takeBatches(records, this.#maxInstanceBytes));
    return records;
  }

  /** Adds to `records`, and returns the room that is left. So does `#takeBatches`. */
  #takePackets(records: LogRecord[], freeBytes: number): number {
    let roomBytes = freeBytes;
    for (const packet of this.#courier?.take(freeBytes) ?? []) {
      records.push({ type: 'packet', ...packet });
      roomBytes -= packet.entries.reduce((sum, entry) => sum + entryBytes(entry), PACKET_OVERHEAD_BYTES);
      this.#runtime.meter.count('log_group_entries', packet.entries.length);
    }
    return roomBytes;
  }

  #takeBatches(records: LogRecord[], freeBytes: number): number {
    let roomBytes = freeBytes;
    for (const inbox of [...this.#ready]) {
      const before = records.length;
      for (let record = inbox.first; record !== undefined; record = inbox.first) {
        const sizeBytes = recordBytes(record);
        if (sizeBytes > roomBytes) break;
        roomBytes -= sizeBytes;
        records.push(record);
        inbox.remove(record);
      }
      // A shard that was served moves to the back of the line, or one with a large vote would keep the others out.
      if (records.length > before || inbox.first === undefined) this.#ready.delete(inbox);
      if (inbox.first !== undefined) this.#ready.add(inbox);
    }
    this.#readyBytes = this.#ready.size === 0 ? 0 : this.#readyBytes - (freeBytes - roomBytes);
    return roomBytes;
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
    if (inbox?.host === undefined) return;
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
    const { incarnation, token } = this.#ledger.stateOf(shard);
    const maxRunBytes = this.#maxInstanceBytes;
    this.#runtime.network.send(to, shardLogService, { type: 'holder', shard, incarnation, token, maxRunBytes });
  }
}
