// A statement that spans shards reaches each of them only in parts. So the parts carry its text, under which the nodes
// show them, and the client tells one of those nodes how the whole ended.

import { MAX_TEXT_CHARACTERS } from '../../protocol/inspection-messages.js';
import type { NodeId } from '../../runtime/network.js';
import type { ClusterClient } from './cluster-client.js';

export interface StatementOutcome {
  readonly rows: number;
  readonly error?: string;
}

export class StatementTrace {
  /** The text of the statement that is running, if one is. */
  text: string | undefined;
  readonly #client: ClusterClient;
  #startedMs = 0;
  #node: NodeId | undefined;

  constructor(client: ClusterClient) {
    this.#client = client;
  }

  begin(text: string): void {
    this.text = text.slice(0, MAX_TEXT_CHARACTERS);
    this.#startedMs = this.#client.clock.nowMs();
    this.#node = undefined;
  }

  sentTo(node: NodeId | undefined): void {
    this.#node ??= node;
  }

  /** A statement that is to run again has no `outcome`. */
  end(outcome: StatementOutcome | undefined): void {
    const { text: statement } = this;
    this.text = undefined;
    if (statement === undefined || this.#node === undefined || outcome === undefined) return;
    const ms = this.#client.clock.nowMs() - this.#startedMs;
    this.#client.inspections.report(this.#node, { type: 'ran', statement, ms, ...outcome });
  }
}
