// Keeps track of the coordinators that this one hears from, and of the nodes that watch for plans. Like the election,
// it measures silence by counting its own heartbeats, so that it does not take a stall of its own for everyone's death.

import type { NodeId } from '../../runtime/network.js';

export const HEARTBEAT_MS = 150;
/** After this many heartbeats of silence, a coordinator is left out of the plan. */
const SILENT_BEATS = 4;
const UNWATCHED_BEATS = 20;

export interface Presence {
  readonly token: string;
  readonly votes: boolean;
}

export class Roster {
  readonly #heard = new Map<NodeId, Presence & { readonly atBeat: number }>();
  readonly #watchedAtBeat = new Map<NodeId, number>();
  #beat = 0;

  /** The other coordinators that are present, in the order of their names. */
  get present(): (Presence & { readonly node: NodeId })[] {
    const present = Array.from(this.#heard, ([node, { token, votes }]) => ({ node, token, votes }));
    return present.sort((a, b) => (a.node < b.node ? -1 : 1));
  }

  get watchers(): Iterable<NodeId> {
    return this.#watchedAtBeat.keys();
  }

  /** Returns whether that changes the roster. */
  hear(node: NodeId, { token, votes }: Presence): boolean {
    const known = this.#heard.get(node);
    this.#heard.set(node, { token, votes, atBeat: this.#beat });
    return known?.token !== token || known.votes !== votes;
  }

  addWatcher(node: NodeId): void {
    this.#watchedAtBeat.set(node, this.#beat);
  }

  /** Returns whether the node was present. */
  forget(node: NodeId): boolean {
    return this.#heard.delete(node);
  }

  onBeat(): void {
    this.#beat++;
    for (const [node, { atBeat }] of this.#heard) if (this.#beat - atBeat > SILENT_BEATS) this.#heard.delete(node);
    for (const [node, atBeat] of this.#watchedAtBeat) {
      if (this.#beat - atBeat > UNWATCHED_BEATS) this.#watchedAtBeat.delete(node);
    }
  }
}
