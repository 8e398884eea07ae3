// A private cluster and a connection to it. The benchmarks reach past the public interface only to start,
// stop, slow and watch processes.

import { connect, type Database } from 'sprintdb';
import {
  type PrivateCluster,
  type PrivateClusterOptions,
  startPrivateCluster,
} from '../../src/cluster/private-cluster.js';

import { sum } from './figures.js';

export type TestbedOptions = PrivateClusterOptions;

export type Termination = NonNullable<TestbedOptions['termination']>;

/** Sums over some processes since they started. */
export interface Usage {
  readonly cpuMs: number;
  readonly memoryBytes: number;
  /** A counter of their meters, or a gauge, over all its labels or those that `matches` accepts. */
  total(name: string, matches?: (label: string) => boolean): number;
}

export class Testbed {
  readonly cluster: PrivateCluster;
  readonly db: Database;
  readonly topology: PrivateCluster['config']['topology'];

  private constructor(cluster: PrivateCluster, db: Database) {
    this.cluster = cluster;
    this.db = db;
    this.topology = cluster.config.topology;
  }

  static async start(options: TestbedOptions): Promise<Testbed> {
    const cluster = await startPrivateCluster(options);
    try {
      return new Testbed(cluster, await connect(cluster.configPath));
    } catch (error) {
      await cluster.stop();
      throw error;
    }
  }

  /** Stops the testbed when `body` ends. A node that died by itself is the likelier cause of a failure, so it is named. */
  static async with<Result>(options: TestbedOptions, body: (testbed: Testbed) => Promise<Result>): Promise<Result> {
    const testbed = await Testbed.start(options);
    try {
      return await body(testbed);
    } catch (error) {
      if (error instanceof Error)
        error.message = [
          error.message,
          ...testbed.cluster.deaths.filter((death) => !error.message.includes(death)),
        ].join('\n');
      throw error;
    } finally {
      await testbed.stop();
    }
  }

  /** Gives the usage of any of the running nodes, or of all, as it was at the call. */
  async usage(): Promise<(nodes?: readonly string[]) => Usage> {
    const reports = Object.values(await this.cluster.usage());
    return (nodes) => {
      const chosen = reports.filter(({ name }) => nodes?.includes(name) ?? true);
      return {
        cpuMs: sum(chosen.map((report) => report.cpuMs)),
        memoryBytes: sum(chosen.map((report) => report.rssBytes)),
        total: (name, matches = () => true) => {
          const series = chosen.flatMap(({ meter }) =>
            Object.entries(meter.counters[name] ?? meter.gauges[name] ?? {}),
          );
          return sum(series.filter(([label]) => matches(label)).map(([, value]) => value));
        },
      };
    };
  }

  expectNoDeaths(): void {
    if (this.cluster.deaths.length > 0) throw new Error(this.cluster.deaths.join('\n'));
  }

  async stop(): Promise<void> {
    await this.db.close();
    await this.cluster.stop();
  }
}
