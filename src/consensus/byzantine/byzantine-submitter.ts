// Signs a data node's records and sends them to one acceptor (Propose). That acceptor may lie or be down, so a record
// that is submitted again goes to the next one, and later records follow it there.

import { LRUCache } from 'lru-cache';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { Submitter } from '../broadcast.js';
import type { ByzantineOptions } from './byzantine-log.js';
import { Keyring } from './keyring.js';
import { replicaService } from './messages.js';
import { recordText } from './proposals.js';

const MAX_REMEMBERED = 4096;
/** While every acceptor is down, each attempt ends in a closed connection at once. This paces the attempts. */
const REROUTE_PAUSE_MS = 100;

export class ByzantineSubmitter implements Submitter {
  /** One record can be in the open instance while the next waits at the owner. Each costs every acceptor a check. */
  readonly window = 2;
  readonly #runtime: Runtime;
  readonly #keyring: Keyring;
  readonly #acceptors: readonly NodeId[];
  /** The turn in which each recent record was last sent. */
  readonly #sent = new LRUCache<string, number>({ max: MAX_REMEMBERED });
  readonly #listeners = new Set<() => void>();
  readonly #stopWatching: Cancel;
  #turn: number;
  #reroutedMs = -Infinity;

  constructor(runtime: Runtime, options: Pick<ByzantineOptions, 'acceptors' | 'submitters' | 'keys'>) {
    this.#runtime = runtime;
    this.#keyring = new Keyring(runtime.meter, options.keys);
    this.#acceptors = options.acceptors.toSorted();
    this.#turn = Math.max(0, options.submitters.indexOf(runtime.network.self));
    this.#stopWatching = runtime.network.onDisconnect((peer) => this.#onDisconnect(peer));
  }

  submit(bytes: Uint8Array): void {
    const { network } = this.#runtime;
    const text = recordText(bytes);
    if (this.#sent.get(text) === this.#turn) this.#turn++;
    this.#sent.set(text, this.#turn);
    const record = { source: network.self, bytes, signature: this.#keyring.sign(network.self, text) };
    network.send(this.#acceptor, replicaService, { type: 'submit', record });
  }

  onRerouted(listener: () => void): Cancel {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  close(): void {
    this.#stopWatching();
    this.#listeners.clear();
  }

  get #acceptor(): NodeId {
    return this.#acceptors[this.#turn % this.#acceptors.length] as NodeId;
  }

  #onDisconnect(peer: NodeId): void {
    const nowMs = this.#runtime.clock.nowMs();
    if (peer !== this.#acceptor || nowMs < this.#reroutedMs + REROUTE_PAUSE_MS) return;
    this.#reroutedMs = nowMs;
    this.#turn++;
    for (const listener of [...this.#listeners]) listener();
  }
}
