import type { NodeId } from '../../runtime/network.js';
import type { MeterReading } from '../../runtime/process/counting-meter.js';

/** The answer to /report, which `up`, `status` and the dashboard read. */
export interface NodeReport {
  readonly name: NodeId;
  readonly pid: number;
  /** Null when the node is ready. */
  readonly waitingFor: string | null;
  readonly uptimeMs: number;
  readonly cpuMs: number;
  readonly rssBytes: number;
  readonly meter: MeterReading;
}
