import type { Runtime } from '../../runtime/runtime.js';
import type { Roster } from '../quorum.js';
import type { Retrier } from '../retrier.js';

/** What the proposers and learners of one node share. */
export interface Context {
  readonly runtime: Runtime;
  readonly roster: Roster;
  readonly retrier: Retrier;
  /** How long this node's proposals have lately taken. Patience follows it, or a slow disk would draw resends. */
  latencyMs: number;
}
