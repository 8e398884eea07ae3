// Tells from the records that an open history is sure to hold what will become of a shard's votes, before the history is
// closed. It applies them to a copy of the ledger, in the order in which this coordinator has learned them.
//
// The closed history may have the batches of different shards in another order, and more of them. That cannot undo a
// commit: whatever aborts a transaction with all its votes comes after them all. An abort is never reported from here,
// though. The ledger forgets an abort at once, so which shards hear of it depends on the order of their votes.

import { Ledger, type LedgerObserver, type ShardState } from './ledger.js';
import type { LogRecord } from './records.js';

export class Foresight {
  readonly #decided: Ledger;
  readonly #ledger: Ledger;

  /** `decided` must not change while this object is in use. */
  constructor(decided: Ledger, observer: LedgerObserver) {
    this.#decided = decided;
    this.#ledger = new Ledger(decided.snapshot(), observer);
  }

  apply(records: readonly LogRecord[]): void {
    this.#ledger.apply(records, 0);
  }

  stateOf(shard: number): ShardState & { readonly foreseen: ShardState['outcomes'] } {
    const { heard, outcomes } = this.#decided.stateOf(shard);
    const state = this.#ledger.stateOf(shard);
    // The copy has forgotten the outcomes that foreseen batches acknowledge.
    const final = heard + outcomes.length - state.heard;
    const later = state.outcomes.slice(final);
    const abort = later.findIndex(([, outcome]) => outcome === 'abort');
    return { ...state, outcomes: state.outcomes.slice(0, final), foreseen: abort < 0 ? later : later.slice(0, abort) };
  }
}
