// The leader of one log in etcd. The leader is the node that last wrote the log's leader key, and the revision of that
// write is its fencing token: each of its writes and read barriers is conditional on the key still having that
// revision. So once a successor has written the key, no late write of a predecessor can be applied, whether in an
// undecided instance or in a truncated one.

import { invariant } from '../../runtime/invariant.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { type LeaderEvents, type Leadership, NO_VALUE } from '../consensus.js';
import { DecidedPrefix } from '../decided-prefix.js';
import type { Gateway } from './gateway.js';
import { formatMark, type LogKeys, parseMark, within } from './keys.js';
import {
  type EtcdResult,
  get,
  isAbsent,
  isUnchangedSince,
  numberAtEnd,
  type Pair,
  padded,
  put,
  putIfAbsent,
  readKeys,
  scan,
  transact,
  valueIs,
} from './requests.js';

/** By default, etcd accepts requests of up to 1.5 MiB, with up to 128 comparisons and 128 operations. */
const MAX_WRITE_BYTES = 1 << 20;
const MAX_WRITE_VALUES = 100;
const MAX_WRITES_IN_FLIGHT = 8;
const MARK_EVERY_BYTES = 256 << 10;
const MARK_EVERY_VALUES = 128;
const RECOVERY_PAGE_VALUES = 32;
const HEARTBEAT_MS = 1000;

interface Proposal {
  readonly instance: number;
  readonly value: Uint8Array;
}

export interface EtcdLeaderHost {
  readonly runtime: Runtime;
  readonly gateway: Gateway;
  readonly maxValueBytes: number;
  /** Runs the operations in an etcd transaction, on condition that the prefix still belongs to this cluster. */
  asOwner(operations: readonly object[], wanted: () => boolean): Promise<EtcdResult | undefined>;
  ended(): void;
}

export class EtcdLeader implements Leadership {
  readonly #keys: LogKeys;
  readonly #events: LeaderEvents;
  readonly #host: EtcdLeaderHost;
  readonly #decided = new DecidedPrefix(0);
  readonly #unsent: Proposal[] = [];
  readonly #unmarked = { values: 0, bytes: 0 };
  #barriers: (() => void)[] = [];
  #revision = '';
  /** The first instance in which this leader may propose. Undefined until it is elected. */
  #next: number | undefined;
  #writes = 0;
  #confirming = false;
  #ended = false;
  #stopHeartbeat: Cancel | undefined;

  constructor(keys: LogKeys, events: LeaderEvents, host: EtcdLeaderHost) {
    this.#keys = keys;
    this.#events = events;
    this.#host = host;
    void this.#becomeLeader();
  }

  /** The size of the values that have been written since the last progress mark. */
  get unmarkedBytes(): number {
    return this.#unmarked.bytes;
  }

  propose(instance: number, value: Uint8Array): void {
    if (this.#ended) return;
    invariant(this.#next !== undefined && instance >= this.#next, 'a leader proposes from the instance it was given');
    invariant(value.length <= this.#host.maxValueBytes, 'a value fits in an instance');
    if (this.#unsent.push({ instance, value }) === 1) this.#later(() => this.#sendUnsent());
  }

  barrier(done: () => void): void {
    if (this.#barriers.push(done) === 1) this.#later(() => void this.#passBarriers());
  }

  resign(): void {
    this.#ended = true;
    this.#stopHeartbeat?.();
    this.#host.ended();
  }

  readonly #wanted = (): boolean => !this.#ended;

  /**
   * Leaves the promise chain: runs `run` from the node's work queue, like every other event, unless this leader has
   * ended.
   */
  #later(run: () => void): void {
    this.#host.runtime.clock.defer(() => this.#ended || run());
  }

  async #becomeLeader(): Promise<void> {
    const { runtime } = this.#host;
    const keys = this.#keys;
    while (!this.#ended) {
      const operations = [put(keys.leader, runtime.network.self), putIfAbsent(keys.floor, padded(0))];
      const outcome = await this.#host.asOwner(operations, this.#wanted);
      if (!outcome) return;
      this.#revision = outcome.revision;
      const next = await this.#recover();
      if (next === undefined) continue;
      this.#later(() => {
        this.#next = next;
        this.#stopHeartbeat = runtime.clock.every(HEARTBEAT_MS, () => this.#confirmLeadership());
        this.#events.elected(next);
      });
      return;
    }
  }

  /**
   * Fills the gaps that a predecessor's concurrent writes left in the log. Returns the first free instance, or
   * undefined if another node has taken the lead meanwhile.
   */
  async #recover(): Promise<number | undefined> {
    const { gateway } = this.#host;
    const keys = this.#keys;
    const decided = this.#decided;
    let lastMark = -1;
    await scan(
      gateway,
      within(keys.marks),
      ({ key, value }) => {
        decided.addBelow(parseMark(value).decidedBelow);
        lastMark = numberAtEnd(key);
      },
      this.#wanted,
    );

    this.#unmarked.bytes = 0;
    const tail = { ...within(keys.values), from: keys.value(decided.below), pageKeys: RECOVERY_PAGE_VALUES };
    const present: number[] = [];
    await scan(
      gateway,
      tail,
      ({ key, value }) => {
        present.push(numberAtEnd(key));
        if (numberAtEnd(key) > lastMark) this.#unmarked.bytes += value.length;
      },
      this.#wanted,
    );

    // The floor is read last, so that instances which a truncation removed during the scan are not taken for gaps.
    const head = await readKeys(gateway, [keys.floor, keys.leader], this.#wanted);
    if (!head || !this.#isOwn(head.get(keys.leader))) return undefined;
    decided.addBelow(Number(head.get(keys.floor)?.value));
    for (const instance of present) decided.add(instance);
    const next = Math.max(decided.below, (present.at(-1) ?? -1) + 1);
    while (decided.below < next) {
      const gaps: Proposal[] = [];
      for (let instance = decided.below; instance < next && gaps.length < MAX_WRITE_VALUES; instance++) {
        if (!decided.has(instance)) gaps.push({ instance, value: NO_VALUE });
      }
      if (!(await this.#write(gaps))) return undefined;
    }
    return next;
  }

  #isOwn(leaderKey: Pair | undefined): boolean {
    return leaderKey?.mod_revision === this.#revision;
  }

  #sendUnsent(): void {
    while (this.#unsent.length > 0 && this.#writes < MAX_WRITES_IN_FLIGHT) {
      let bytes = 0;
      const tooMany = this.#unsent.findIndex(({ value }, at) => {
        bytes += value.length;
        return at === MAX_WRITE_VALUES || bytes > MAX_WRITE_BYTES;
      });
      const proposals = this.#unsent.splice(0, tooMany < 0 ? Infinity : tooMany);
      this.#writes++;
      void this.#write(proposals).then((written) => this.#later(() => this.#onWritten(proposals, written)));
    }
  }

  #onWritten(proposals: readonly Proposal[], written: boolean): void {
    this.#writes--;
    if (!written) return this.#stepDown();
    this.#host.runtime.meter.count('consensus_instances', proposals.length);
    for (const { instance, value } of proposals) if (!this.#ended) this.#events.decided(instance, value, true);
    if (!this.#ended) this.#sendUnsent();
  }

  /** Creates the keys of all the proposals or of none. Returns whether the keys now hold the proposed values. */
  async #write(proposals: readonly Proposal[]): Promise<boolean> {
    const keys = this.#keys;
    const instances = proposals.map(({ instance }) => instance);
    const first = Math.min(...instances);
    // Without this condition, a repeated copy of this write could arrive after a truncation and recreate its keys.
    const aboveFloor = valueIs(keys.floor, 'LESS', padded(first + 1));
    const stillLeads = isUnchangedSince(keys.leader, this.#revision);
    const outcome = await transact(
      this.#host.gateway,
      {
        compare: [stillLeads, aboveFloor, ...instances.map((instance) => isAbsent(keys.value(instance)))],
        success: [
          ...proposals.map(({ instance, value }) => put(keys.value(instance), value)),
          ...this.#mark(proposals),
        ],
        failure: [get(keys.leader), get(keys.value(first))],
      },
      this.#wanted,
    );
    // If we still lead and the key exists, then we created it: an attempt that seemed to fail was applied after all.
    const [leader, value] = outcome?.found ?? [];
    const written = outcome?.succeeded || (this.#isOwn(leader?.[0]) && value?.length === 1);
    if (written) for (const instance of instances) this.#decided.add(instance);
    return written;
  }

  /** Returns the operation that writes a progress mark, if one is due. */
  #mark(proposals: readonly Proposal[]): object[] {
    const unmarked = this.#unmarked;
    unmarked.values += proposals.length;
    for (const { value } of proposals) unmarked.bytes += value.length;
    if (unmarked.values < MARK_EVERY_VALUES && unmarked.bytes < MARK_EVERY_BYTES) return [];
    const mark = formatMark({ decidedBelow: this.#decided.below, bytes: unmarked.bytes });
    Object.assign(unmarked, { values: 0, bytes: 0 });
    return [put(this.#keys.mark(Math.max(...proposals.map(({ instance }) => instance))), mark)];
  }

  /** Runs a read barrier, by which an idle leader finds out that it was deposed or that etcd is unavailable. */
  #confirmLeadership(): void {
    if (this.#confirming) return;
    this.#confirming = true;
    this.barrier(() => {
      this.#confirming = false;
    });
  }

  async #passBarriers(): Promise<void> {
    const barriers = this.#barriers;
    this.#barriers = [];
    const { leader } = this.#keys;
    const found = await readKeys(this.#host.gateway, [leader], this.#wanted);
    this.#later(() => {
      if (!this.#isOwn(found?.get(leader))) this.#stepDown();
      for (const done of barriers) if (!this.#ended) done();
    });
  }

  #stepDown(): void {
    this.resign();
    this.#events.deposed();
  }
}
