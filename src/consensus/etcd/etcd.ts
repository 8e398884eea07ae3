// Implements `Consensus` on an existing etcd cluster. Each instance is a key that is created only if it is absent. The
// engine touches no key outside its prefix, never compacts etcd, and needs no watch or lease.
//
// Unlike the Paxos engine, this one awaits HTTP requests and does not run in the simulator. Its state may change at any
// `await`, so safety rests on conditions that etcd checks in each write. Results reach callers through `clock.defer`.

import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { Archive } from '../archive/archive.js';
import type { Consensus, Decided, LeaderEvents, Leadership, Truncated } from '../consensus.js';
import { EtcdLeader } from './etcd-leader.js';
import { Gateway, type GatewaySettings } from './gateway.js';
import { allMarks, LogKeys, parseMark, within } from './keys.js';
import { Ownership } from './ownership.js';
import { type EtcdResult, get, numberAtEnd, readPage, scan, transact, valueIs } from './requests.js';
import { Truncation } from './truncation.js';

/**
 * This is far below etcd's own limit, because a range read can be limited only by its number of keys, not by their
 * size.
 */
const MAX_VALUE_BYTES = 256 << 10;
const PAGE_BYTES = 1 << 20;
const MAX_PAGE_VALUES = 128;

export interface EtcdSettings extends GatewaySettings {
  /** The prefix of every key, without a trailing slash. */
  readonly prefix: string;
  readonly maxValueBytes: number;
}

export class Etcd implements Consensus {
  readonly maxValueBytes: number;
  readonly #runtime: Runtime;
  readonly #prefix: string;
  readonly #gateway: Gateway;
  readonly #ownership: Ownership;
  readonly #truncation: Truncation;
  /** The value of the key that names the owning cluster. The engine reads and writes no log before this is known. */
  readonly #owner: Promise<string | undefined>;
  readonly #leaders = new Set<EtcdLeader>();
  /** How many values fill a page, estimated from the sizes of those read last. */
  #pageValues = PAGE_BYTES / MAX_VALUE_BYTES;
  #closed = false;

  constructor(runtime: Runtime, archive: Archive, settings: EtcdSettings) {
    this.maxValueBytes = Math.min(settings.maxValueBytes, MAX_VALUE_BYTES);
    this.#runtime = runtime;
    this.#prefix = settings.prefix;
    this.#gateway = new Gateway(settings, runtime.logger);
    this.#ownership = new Ownership(settings.prefix, this.#gateway);
    this.#truncation = new Truncation(runtime, this.#gateway, archive);
    this.#owner = this.#ownership
      .claim(runtime, archive, () => !this.#closed)
      .then((owner) => (owner instanceof SprintError ? this.#halt(owner) : owner));
  }

  get trouble(): string | undefined {
    return this.#gateway.trouble;
  }

  lead(log: string, events: LeaderEvents): Leadership {
    const leader: EtcdLeader = new EtcdLeader(new LogKeys(this.#prefix, log), events, {
      runtime: this.#runtime,
      gateway: this.#gateway,
      maxValueBytes: this.maxValueBytes,
      asOwner: (operations, wanted) => this.#asOwner(operations, wanted),
      ended: () => this.#leaders.delete(leader),
    });
    this.#leaders.add(leader);
    return leader;
  }

  read(log: string, from: number, done: (page: Decided | Truncated) => void): Cancel {
    const keys = new LogKeys(this.#prefix, log);
    return this.#request<Decided | Truncated>(done, async (wanted) => {
      const range = { from: keys.value(from), below: keys.value(from + this.#pageValues) };
      const page = await readPage(this.#gateway, range, this.#pageValues, wanted);
      const values: Uint8Array[] = [];
      let bytes = 0;
      for (const { key, value } of page?.pairs ?? []) {
        if (numberAtEnd(key) !== from + values.length || bytes >= PAGE_BYTES) break;
        values.push(value);
        bytes += value.length;
      }
      if (values.length === 0) {
        return (await this.#truncation.above(keys, from, wanted)) ?? { type: 'decided', values, more: false };
      }
      this.#pageValues = Math.min(Math.ceil((values.length * PAGE_BYTES) / (bytes + 1)), MAX_PAGE_VALUES);
      return { type: 'decided', values, more: values.length === page?.limit || bytes >= PAGE_BYTES };
    });
  }

  truncate(log: string, floor: number, snapshot: Uint8Array, done: () => void): Cancel {
    const keys = new LogKeys(this.#prefix, log);
    return this.#request(done, (wanted) => this.#truncation.truncate(keys, floor, snapshot, wanted));
  }

  retainedBytes(done: (bytes: number) => void): Cancel {
    return this.#request(done, async (wanted) => {
      let bytes = 0;
      await scan(
        this.#gateway,
        within(allMarks(this.#prefix)),
        ({ value }) => {
          bytes += parseMark(value).bytes;
        },
        wanted,
      );
      for (const leader of this.#leaders) bytes += leader.unmarkedBytes;
      return bytes;
    });
  }

  close(): void {
    this.#closed = true;
    for (const leader of this.#leaders) leader.resign();
    this.#gateway.close();
  }

  /** Runs `work` and passes its result to `done`. After a cancel, `wanted` returns false and the result is dropped. */
  #request<Result>(done: (result: Result) => void, work: (wanted: () => boolean) => Promise<Result>): Cancel {
    let cancelled = false;
    const wanted = (): boolean => !cancelled && !this.#closed;
    void this.#owner.then(async () => {
      const result = await work(wanted);
      this.#runtime.clock.defer(() => wanted() && done(result));
    });
    return () => {
      cancelled = true;
    };
  }

  async #asOwner(operations: readonly object[], wanted: () => boolean): Promise<EtcdResult | undefined> {
    const { key } = this.#ownership;
    const compare = [valueIs(key, 'EQUAL', (await this.#owner) ?? '')];
    const outcome = await transact(this.#gateway, { compare, success: operations, failure: [get(key)] }, wanted);
    if (outcome?.succeeded !== false) return outcome;
    return this.#halt(this.#ownership.refusal(outcome.found[0]?.[0]?.value.toString()));
  }

  #halt(cause: SprintError): undefined {
    if (this.#closed) return;
    this.close();
    this.#runtime.halt(cause);
  }
}
