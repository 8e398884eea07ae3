// Drives clients that each send a request as soon as the last one is answered, and times the answers.

import { build, type Histogram } from 'hdr-histogram-js';
import { clearInterval, performance, setInterval, yieldTurn } from '../../runtime/timers.js';

const TICK_MS = 250;

export interface Load {
  readonly clients: number;
  readonly seconds: number;
  /** Ends the run early. Requests under way still finish. */
  readonly signal?: AbortSignal;
  /** Called after each second with the number of requests that completed in it. */
  readonly onSecond?: (second: number, completed: number) => void;
}

export interface Latency {
  readonly p50: number;
  readonly p90: number;
  readonly p99: number;
  readonly max: number;
  readonly mean: number;
}

export interface Measurement {
  /** The time up to the last answer, so that a request which hangs is counted and timed like any other. */
  readonly seconds: number;
  readonly completed: number;
  readonly tps: number;
  readonly latencyMs: Latency;
  /** The latencies, in buckets whose bounds double. The empty buckets at the start are left out. */
  readonly histogram: readonly { readonly upToMs: number; readonly count: number }[];
  readonly byType: Record<string, { readonly completed: number; readonly latencyMs: Latency }>;
}

/** Sends one request and returns its type, or undefined if it did not complete. If it throws, the run ends. */
export type Client = () => Promise<string | undefined>;

export async function runClosedLoop(load: Load, clientOf: (index: number) => Client): Promise<Measurement> {
  const clients = Array.from({ length: load.clients }, (_, index) => clientOf(index));
  const histograms = new Map<string, Histogram>();
  const faults: unknown[] = [];
  const buckets: number[] = [];
  const perSecond: number[] = [];
  const startMs = performance.now();
  const endMs = startMs + load.seconds * 1000;

  let reported = 0;
  let tickMs = startMs;
  const report = (): void => {
    tickMs = performance.now();
    const passed = Math.min(Math.floor((tickMs - startMs) / 1000), load.seconds);
    for (; reported + 1 <= passed; reported++) load.onSecond?.(reported + 1, perSecond[reported] ?? 0);
  };
  const ticker = setInterval(report, TICK_MS);

  const drive = async (client: Client): Promise<void> => {
    for (let sentMs = startMs; sentMs < endMs && faults.length === 0 && !load.signal?.aborted; ) {
      const type = await client();
      const nowMs = performance.now();
      if (type !== undefined) {
        const second = Math.floor((nowMs - startMs) / 1000);
        perSecond[second] = (perSecond[second] ?? 0) + 1;
        if (!histograms.has(type)) histograms.set(type, build());
        const microseconds = Math.round((nowMs - sentMs) * 1000);
        histograms.get(type)?.recordValue(microseconds);
        const bucket = 32 - Math.clz32(microseconds);
        buckets[bucket] = (buckets[bucket] ?? 0) + 1;
      }
      sentMs = nowMs;
      // A system that answers without any I/O would otherwise starve this process's timers, sockets and signals.
      if (nowMs - tickMs > 2 * TICK_MS) await yieldTurn();
    }
  };
  await Promise.all(clients.map((client) => drive(client).catch((fault) => faults.push(fault))));
  const seconds = (performance.now() - startMs) / 1000;
  clearInterval(ticker);
  if (faults.length > 0) throw faults[0];
  report();

  const all = build();
  const byType: Measurement['byType'] = {};
  for (const [type, histogram] of histograms) {
    all.add(histogram);
    byType[type] = { completed: histogram.totalCount, latencyMs: latencyOf(histogram) };
  }
  const completed = all.totalCount;
  const histogram = Array.from(buckets, (count = 0, bucket) => ({ upToMs: 2 ** bucket / 1000, count }));
  histogram.splice(
    0,
    histogram.findIndex(({ count }) => count > 0),
  );
  return { seconds, completed, tps: completed / seconds, latencyMs: latencyOf(all), histogram, byType };
}

function latencyOf(microseconds: Histogram): Latency {
  const at = (percentile: number): number => microseconds.getValueAtPercentile(percentile) / 1000;
  return { p50: at(50), p90: at(90), p99: at(99), max: at(100), mean: Math.round(microseconds.mean) / 1000 };
}
