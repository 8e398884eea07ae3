// A testbed is a private cluster and a connection to it. The benchmarks go past the public interface only to start,
// stop, slow and watch processes.

import { connect, type Database } from 'sprintdb';
import { loadConfig } from '../../cluster/config/config.js';
import type { NodeReport } from '../../cluster/node/node-report.js';
import {
  type PrivateCluster,
  type PrivateClusterOptions,
  startPrivateCluster,
} from '../local-cluster/private-cluster.js';
import { sum } from './figures.js';
import { say } from './progress.js';
import type { Defer } from './scoped.js';

export type TestbedOptions = PrivateClusterOptions;

/** What a set of processes have used together since they started. */
export interface Usage {
  readonly cpuMs: number;
  readonly memoryBytes: number;
  /** Sums a counter or a gauge over the processes, for all its labels or for those that `matches` accepts. */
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

  static async start(defer: Defer, options: TestbedOptions): Promise<Testbed> {
    const cluster = await startPrivateCluster(options);
    defer(() => {
      // A node's death is the likely cause of any failure, and its output is about to be removed.
      for (const death of cluster.deaths) say(death);
      return cluster.stop();
    });
    const db = await connect(cluster.configPath);
    defer(() => db.close());
    return new Testbed(cluster, db);
  }

  /** Takes a reading of every running node. The returned function sums it for the given nodes, or for all. */
  async usage(): Promise<(nodes?: readonly string[]) => Usage> {
    const reports = await this.reports();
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

  async reports(): Promise<NodeReport[]> {
    return Object.values(await this.cluster.usage());
  }

  expectNoDeaths(): void {
    if (this.cluster.deaths.length > 0) throw new Error('A node died by itself.');
  }
}

export async function showDashboard(defer: Defer, configPath: string): Promise<void> {
  const { startDashboard } = await import('../dashboard/dashboard.js');
  const dashboard = await startDashboard(loadConfig(configPath));
  defer(() => dashboard.close());
  say(`The dashboard is at ${dashboard.url}`);
}
