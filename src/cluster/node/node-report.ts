import type { NodeId } from '../../runtime/network.js';
import type { MeterReading } from '../../runtime/process/counting-meter.js';

/** The answer to /report, which `up`, `status` and the dashboard read. */
export interface NodeReport {
  readonly name: NodeId;
  readonly pid: number;
  /** What the node is waiting for, or null when it is ready. */
  readonly waitingFor: string | null;
  /** Whether it is a log node that can vote. Such a node may still be waiting, for example for a leader. */
  readonly canVote: boolean;
  /** Whether it believes that it leads its log group. */
  readonly leads: boolean;
  /** What its log group awaits from the other groups before it can serve. Only the group's leader knows. */
  readonly groupWaitingFor?: string | undefined;
  /** Whether it is a data node that could take over a shard: the leader hears it, and it has the deployed procedures. */
  readonly canHost: boolean;
  /** Whether it is a data node whose files lack the deployed procedures. Waiting does not mend that. */
  readonly hasOtherCode: boolean;
  readonly uptimeMs: number;
  readonly cpuMs: number;
  readonly rssBytes: number;
  readonly meter: MeterReading;
}

/** The part from which readiness and metrics are told. A server reports this much too. */
export type ProcessReport = Pick<NodeReport, 'waitingFor' | 'cpuMs' | 'rssBytes' | 'meter'>;
