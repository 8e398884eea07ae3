// What all the streams of a server share.

import type { Logger, Meter } from '../../runtime/runtime.js';
import type { TransactionManager } from '../../transaction-manager/transaction-manager.js';
import type { MemoryBudget } from '../limits.js';
import type { Readers } from '../readers/readers.js';

export interface Context {
  readonly manager: TransactionManager;
  /** Without them, the main thread runs long reads too. */
  readonly readers: Readers | undefined;
  readonly budget: MemoryBudget;
  readonly meter: Meter;
  readonly logger: Logger;
  /** How long a transaction may take, or a statement outside one. */
  readonly timeoutMs: number;
  /** How long an open transaction may wait for its client's next request. */
  readonly idleMs: number;
}
