import type { Runtime } from '../../runtime/runtime.js';
import type { LogNodeSet } from '../quorum.js';
import type { Retrier } from '../retrier.js';

/** What the proposers and learners of one node share. */
export interface ProposerContext {
  readonly runtime: Runtime;
  readonly logNodes: LogNodeSet;
  readonly retrier: Retrier;
  /** How long this node's proposals have lately taken. Patience follows it, or a slow disk would draw resends. */
  latencyMs: number;
}
