// What the parts of one replica share.

import type { NodeId } from '../../runtime/network.js';
import type { Retrier } from '../../runtime/retrier.js';
import type { Runtime } from '../../runtime/runtime.js';
import type { Keyring } from './keyring.js';
import type { Message } from './messages.js';
import type { Rules } from './rules.js';
import type { Store } from './store.js';

export interface ReplicaContext {
  readonly runtime: Runtime;
  readonly rules: Rules;
  readonly keyring: Keyring;
  readonly store: Store;
  readonly retrier: Retrier;
  /** The nodes whose records the log accepts. */
  readonly submitters: readonly NodeId[];
  /** How many bytes of records one lane holds. */
  readonly laneBytes: number;
  /** The acceptors that seem to be down. Only speed depends on this. */
  readonly absent: Set<NodeId>;
  send(to: readonly NodeId[], message: Message): void;
}
