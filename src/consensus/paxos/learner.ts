// Learns the decisions of single instances, by counting the acceptors' votes. Votes may arrive before any caller asks
// for their instance, so the latest ones are remembered. If the votes do not arrive, the learner asks the acceptors.

import type { Cancel } from '../../runtime/runtime.js';
import type { Truncated } from '../consensus.js';
import { Tally, type Voter } from '../quorum.js';
import type { ProposerContext } from './context.js';
import { type AcceptorReply, acceptorService, PAGE_INSTANCES } from './messages.js';
import { compareRounds, type Round } from './round.js';

const MAX_HEARD_INSTANCES = 8192;
const MAX_HEARD_BYTES = 8 << 20;
const MIN_TIMEOUT_MS = 25;

type Done = (value: Uint8Array | Truncated) => void;

interface Heard {
  readonly value: Uint8Array;
  /** The acceptors that voted in the highest round seen. Undefined once the instance is decided. */
  open: { readonly round: Round; readonly voted: Tally } | undefined;
}

interface Wait {
  readonly log: string;
  readonly instance: number;
  readonly waiters: Set<Done>;
  readonly stopAsking: Cancel;
}

export function instanceKey(log: string, instance: number): string {
  return `${instance} ${log}`;
}

export class Learner {
  readonly #context: ProposerContext;
  readonly #waits = new Map<string, Wait>();
  /** Two tables bound the memory: when the newer one is full, the older one is dropped whole. */
  #heard = new Map<string, Heard>();
  #heardBefore = new Map<string, Heard>();
  #heardBytes = 0;
  readonly #queries = new Map<string, number[]>();

  constructor(context: ProposerContext) {
    this.#context = context;
  }

  learn(log: string, instance: number, done: Done, overdue: boolean): Cancel {
    const { runtime, retrier, latencyMs } = this.#context;
    const key = instanceKey(log, instance);
    const wait = this.#waits.get(key) ?? {
      log,
      instance,
      waiters: new Set(),
      stopAsking: retrier.repeat(() => this.#query(log, instance), MIN_TIMEOUT_MS + 3 * latencyMs),
    };
    const waiter: Done = (value) => done(value);
    wait.waiters.add(waiter);
    this.#waits.set(key, wait);
    const heard = this.#recall(key);
    if (heard && !heard.open) runtime.clock.defer(() => this.#finish(key, heard.value));
    else if (overdue) this.#query(log, instance);
    return () => {
      if (!wait.waiters.delete(waiter) || wait.waiters.size > 0 || this.#waits.get(key) !== wait) return;
      wait.stopAsking();
      this.#waits.delete(key);
    };
  }

  onVoted(voter: Voter, { log, round, instances, values }: AcceptorReply<'voted'>): void {
    for (const [at, instance] of instances.entries()) {
      const key = instanceKey(log, instance);
      const value = values[at];
      let heard = this.#recall(key);
      if (value && (!heard || (heard.open && compareRounds(round, heard.open.round) > 0))) {
        heard = { value, open: { round, voted: new Tally(this.#context.logNodes) } };
        this.#remember(key, heard);
      }
      if (!heard?.open || compareRounds(round, heard.open.round) !== 0 || !heard.open.voted.add(voter)) continue;
      heard.open = undefined;
      this.#finish(key, heard.value);
    }
  }

  onDecided(log: string, instance: number, value: Uint8Array): void {
    const key = instanceKey(log, instance);
    this.#remember(key, { value, open: undefined });
    this.#finish(key, value);
  }

  onTruncated(log: string, truncated: Truncated): void {
    for (const [key, wait] of [...this.#waits]) {
      if (wait.log === log && wait.instance < truncated.floor) this.#finish(key, truncated);
    }
  }

  close(): void {
    this.#waits.clear();
  }

  #finish(key: string, result: Uint8Array | Truncated): void {
    const wait = this.#waits.get(key);
    if (!wait) return;
    this.#waits.delete(key);
    wait.stopAsking();
    for (const done of wait.waiters) done(result);
  }

  #recall(key: string): Heard | undefined {
    return this.#heard.get(key) ?? this.#heardBefore.get(key);
  }

  #remember(key: string, heard: Heard): void {
    if (this.#heard.size >= MAX_HEARD_INSTANCES / 2 || this.#heardBytes >= MAX_HEARD_BYTES / 2) {
      this.#heardBefore = this.#heard;
      this.#heard = new Map();
      this.#heardBytes = 0;
    }
    this.#heard.set(key, heard);
    this.#heardBytes += heard.value.length;
  }

  #query(log: string, instance: number): void {
    if (this.#queries.size === 0) this.#context.runtime.clock.defer(() => this.#sendQueries());
    const instances = this.#queries.get(log) ?? [];
    this.#queries.set(log, instances);
    if (instances.length < PAGE_INSTANCES) instances.push(instance);
  }

  #sendQueries(): void {
    for (const [log, instances] of this.#queries) {
      this.#context.logNodes.tell(acceptorService, { type: 'query', log, instances });
    }
    this.#queries.clear();
  }
}
