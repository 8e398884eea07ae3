// A `Meter` that keeps plain numbers in memory, and returns them as one object for metrics, status and benchmarks.

import type { Cancel, Meter } from '../runtime.js';

/** The upper bounds of a distribution's buckets: 0.01, 0.02, 0.05, 0.1 and so on, to 50 million. */
export const BUCKET_BOUNDS: readonly number[] = Array.from({ length: 30 }, (_, index) =>
  Number(`${[1, 2, 5][index % 3]}e${Math.floor(index / 3) - 2}`),
);

export interface Distribution {
  count: number;
  sum: number;
  /** How many values fell in each bucket. A value above the last bound is in no bucket. */
  buckets: number[];
}

/** Values by name, and then by label. A value without a label is under the empty string. */
type Series = Record<string, Record<string, number>>;

export interface MeterReading {
  readonly counters: Series;
  readonly gauges: Series;
  readonly distributions: Record<string, Distribution>;
}

export class CountingMeter implements Meter {
  readonly #counters = new Map<string, Map<string, number>>();
  readonly #gauges = new Set<{ name: string; label: string; read: () => number }>();
  readonly #distributions = new Map<string, Distribution>();

  count(name: string, amount = 1, label = ''): void {
    const counter = this.#counters.get(name);
    if (counter) counter.set(label, (counter.get(label) ?? 0) + amount);
    else this.#counters.set(name, new Map([[label, amount]]));
  }

  observe(name: string, value: number): void {
    let distribution = this.#distributions.get(name);
    if (!distribution) {
      distribution = { count: 0, sum: 0, buckets: BUCKET_BOUNDS.map(() => 0) };
      this.#distributions.set(name, distribution);
    }
    distribution.count++;
    distribution.sum += value;
    const index = BUCKET_BOUNDS.findIndex((bound) => value <= bound);
    if (index >= 0) distribution.buckets[index] = (distribution.buckets[index] ?? 0) + 1;
  }

  gauge(name: string, read: () => number, label = ''): Cancel {
    const gauge = { name, label, read };
    this.#gauges.add(gauge);
    return () => void this.#gauges.delete(gauge);
  }

  read(): MeterReading {
    const gauges: Series = {};
    for (const { name, label, read } of this.#gauges) gauges[name] = { ...gauges[name], [label]: read() };
    return {
      counters: Object.fromEntries([...this.#counters].map(([name, labels]) => [name, Object.fromEntries(labels)])),
      gauges,
      distributions: structuredClone(Object.fromEntries(this.#distributions)),
    };
  }
}
