import type { NodeId } from '../../../runtime/network.js';
import type { Runtime } from '../../../runtime/runtime.js';
import type { LogNodeSet } from '../../quorum.js';

/** What a planned round needs from its coordinator. */
export interface RoundHost {
  readonly runtime: Runtime;
  readonly logNodes: LogNodeSet;
  readonly log: string;
  readonly coordinators: readonly NodeId[];
  readonly maxValueBytes: number;
  readonly token: string;
  readonly delivery: {
    /** The first instance that has not been delivered. */
    readonly next: number;
    isDecided(instance: number): boolean;
    /** Notes that every instance below this one is in use, and must come to a decision. */
    expect(below: number): void;
  };
  learned(instance: number, value: Uint8Array, step: number): void;
  foreseen(record: Uint8Array): void;
  /** Reports how long a decision took. */
  observe(latencyMs: number): void;
}
