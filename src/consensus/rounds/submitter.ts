// Sends a node's records to the relays that the current plan names for its site.

import { firstRequestId } from '../../runtime/requests.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { Submitter } from '../broadcast.js';
import { compareRounds, NO_ROUND } from '../paxos/round.js';
import { MODES } from './modes/modes.js';
import { batched, joined } from './plan/batches.js';
import { memberService, type Submission, submitterService } from './plan/messages.js';
import { type Plan, type RoundsOptions, siteOf } from './plan/plan.js';

/** The leader sends each new plan to those that watch. Asking again makes up for a lost one. */
const WATCH_MS = 250;

export class RoundsSubmitter implements Submitter {
  readonly window: number;
  readonly #runtime: Runtime;
  readonly #options: RoundsOptions;
  readonly #maxValueBytes: number;
  readonly #send: (record: Submission) => void;
  readonly #listeners = new Set<() => void>();
  readonly #subscriptions: readonly Cancel[];
  #plan: Plan | undefined;
  #nextId: number;

  constructor(runtime: Runtime, maxValueBytes: number, options: RoundsOptions) {
    const { clock, network, random } = runtime;
    this.window = MODES[options.mode].window;
    this.#runtime = runtime;
    this.#options = options;
    this.#maxValueBytes = maxValueBytes;
    this.#send = batched(clock, (records) => this.#sendAll(records));
    this.#nextId = firstRequestId(random);
    this.#subscriptions = [
      network.listen(submitterService, (_, plan) => this.#onPlan(plan)),
      clock.every(WATCH_MS, () => this.#watch()),
    ];
    this.#watch();
  }

  submit(value: Uint8Array, key?: number): void {
    this.#send({ id: this.#nextId++, key, value });
  }

  onRerouted(listener: () => void): Cancel {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  close(): void {
    for (const cancel of this.#subscriptions) cancel();
    this.#plan = undefined;
  }

  #watch(): void {
    const watch = { type: 'watch', round: this.#plan?.round ?? NO_ROUND } as const;
    for (const node of this.#options.coordinators) this.#runtime.network.send(node, memberService, watch);
  }

  #onPlan(plan: Plan): void {
    if (compareRounds(plan.round, this.#plan?.round ?? NO_ROUND) <= 0) return;
    this.#plan = plan;
    for (const listener of this.#listeners) listener();
  }

  #sendAll(submitted: readonly Submission[]): void {
    const plan = this.#plan;
    if (!plan) return;
    const { network } = this.#runtime;
    // In a history, each key has a sequence of its own. All other records may as well share an instance.
    const staysApart = ({ key }: Submission): boolean => key !== undefined && MODES[plan.mode].hasHistories === true;
    const others = submitted.filter((record) => !staysApart(record));
    const records = [...submitted.filter(staysApart), ...joined(others, this.#maxValueBytes)];
    const site = siteOf(this.#options, network.self);
    const lane = plan.lanes.find((each) => each.site === site) ?? plan.lanes[0];
    for (const relay of lane?.relays ?? [])
      network.send(relay, memberService, { type: 'submit', round: plan.round, records });
  }
}
