import type { Retrier } from '../../runtime/retrier.js';
import type { Runtime } from '../../runtime/runtime.js';
import type { LogNodeSet } from '../quorum.js';

/** What the proposers and learners of one node share. */
export interface ProposerContext {
  readonly runtime: Runtime;
  readonly logNodes: LogNodeSet;
  readonly retrier: Retrier;
  /**
   * A moving average of how long this node's proposals take. Timeouts follow it, or a slow disk would cause needless
   * resends.
   */
  latencyMs: number;
}
