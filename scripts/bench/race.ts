// Measures several contestants in turn, again and again, so that a machine whose speed drifts treats them alike.

import { type Measurement, runClosedLoop } from '../../src/tools/harness/closed-loop.js';
import { figure, type Spread, spreadOf, sum, table, withSpread } from '../../src/tools/harness/figures.js';
import { say } from '../../src/tools/harness/progress.js';
import { untilQuiet } from '../../src/tools/harness/quiet.js';

/** V8 takes about ten seconds to compile the hot paths of six processes that share two cores. */
const WARM_UP_SECONDS = 10;
/** Of each run that tries a number of clients. */
const TRIAL_SECONDS = 4;

export interface Settings {
  /** Of each run. */
  readonly seconds: number;
  readonly repeats: number;
  readonly warehouses: number;
  /** For every contestant that can have several, instead of a search for its best number. */
  readonly clients?: number | undefined;
}

/** Since the system started. */
export interface Costs {
  /** By role. This process is added as the client. */
  readonly cpuMs: Readonly<Record<string, number>>;
  readonly logBytes?: number;
}

export interface Contestant {
  readonly name: string;
  /** The numbers of clients to choose from. */
  readonly clients: readonly number[];
  /** A number of clients that takes p99 past this is chosen only if all do. */
  readonly p99BoundMs?: number;
  /** For one that needs longer than others to reach its steady rate. */
  readonly warmUpSeconds?: number;
  run(clients: number, seconds: number): Promise<Measurement>;
  costs(): Promise<Costs>;
}

export interface Sample extends Measurement {
  /** For each transaction, by role. */
  readonly cpuMicroseconds: Readonly<Record<string, number>>;
  readonly logBytes: number;
}

export class Result {
  readonly name: string;
  readonly clients: number;
  readonly samples: Sample[];

  constructor(name: string, clients: number, samples: Sample[] = []) {
    this.name = name;
    this.clients = clients;
    this.samples = samples;
  }

  spread(read: (sample: Sample) => number): Spread {
    return spreadOf(this.samples.map(read));
  }

  get tps(): number {
    return this.spread((sample) => sample.tps).median;
  }

  /** Of one role, or of all. */
  cpuMicroseconds(role?: string): number {
    return this.spread(({ cpuMicroseconds: cpu }) => (role ? (cpu[role] ?? Number.NaN) : sum(Object.values(cpu))))
      .median;
  }
}

/** A contestant that runs in this process, and whose clients all make the same request. */
export function embeddedContestant(name: string, clients: number, request: () => unknown): Contestant {
  return {
    name,
    clients: [clients],
    run: (_, seconds) =>
      runClosedLoop({ clients, seconds }, () => async () => {
        await request();
        return name;
      }),
    costs: async () => ({ cpuMs: {} }),
  };
}

export async function race(contestants: readonly Contestant[], settings: Settings): Promise<Result[]> {
  const entries = [];
  for (const contestant of contestants) {
    entries.push({ contestant, result: new Result(contestant.name, await bestClients(contestant, settings)) });
  }
  for (let round = 0; round < settings.repeats; round++) {
    for (const { contestant, result } of entries) {
      // A system that has rested through another's run may have begun a checkpoint, which this run must not pay for.
      for (const other of contestants) await costsWhenQuiet(other);
      result.samples.push(await sample(contestant, result.clients, settings.seconds));
    }
  }
  return entries.map(({ result }) => result);
}

/** It warms the contestant up too. */
export async function bestClients(contestant: Contestant, settings: Settings): Promise<number> {
  const { p99BoundMs = Number.POSITIVE_INFINITY } = contestant;
  const choices = settings.clients && contestant.clients.length > 1 ? [settings.clients] : contestant.clients;
  const seconds = Math.min(settings.seconds, TRIAL_SECONDS);
  const warmUpSeconds = contestant.warmUpSeconds ?? Math.min(2.5 * settings.seconds, WARM_UP_SECONDS);
  await contestant.run(choices[choices.length >> 1] ?? 1, warmUpSeconds);
  await costsWhenQuiet(contestant);
  const trials = [];
  for (const clients of choices.length > 1 ? choices : []) {
    const { tps, latencyMs } = await sample(contestant, clients, seconds);
    trials.push({ clients, tps, within: latencyMs.p99 <= p99BoundMs });
  }
  trials.sort((first, second) => +second.within - +first.within || second.tps - first.tps);
  return trials[0]?.clients ?? choices[0] ?? 1;
}

/** Work that goes on after the run, such as a checkpoint or a vacuum, is waited for and charged to it. */
export async function sample(contestant: Contestant, clients: number, seconds: number): Promise<Sample> {
  const before = await contestant.costs();
  const ownBefore = process.cpuUsage();
  const measurement = await contestant.run(clients, seconds);
  const own = process.cpuUsage(ownBefore);
  const after = await costsWhenQuiet(contestant);
  const { completed, tps, latencyMs } = measurement;
  const cpuMicroseconds: Record<string, number> = { client: (own.user + own.system) / completed };
  for (const [role, cpuMs] of Object.entries(after.cpuMs)) {
    cpuMicroseconds[role] = (1000 * (cpuMs - (before.cpuMs[role] ?? 0))) / completed;
  }
  const cpu = Object.entries(cpuMicroseconds).map(([role, microseconds]) => `${role} ${figure(microseconds)}`);
  say(
    `${contestant.name}, ${clients} clients: ${figure(tps)}/s, p99 ${figure(latencyMs.p99)} ms; µs: ${cpu.join(', ')}`,
  );
  const logBytes = ((after.logBytes ?? Number.NaN) - (before.logBytes ?? 0)) / completed;
  return { ...measurement, cpuMicroseconds, logBytes };
}

export async function costsWhenQuiet(system: Pick<Contestant, 'costs'>): Promise<Costs> {
  await untilQuiet(async () => sum(Object.values((await system.costs()).cpuMs)));
  return system.costs();
}

export function resultTable(results: readonly Result[]): string {
  return table([
    ['', 'Clients', 'Transactions/s', 'p50 ms', 'p99 ms', 'CPU µs each'],
    ...results.map((result) => [
      result.name,
      String(result.clients),
      withSpread(result.spread((sample) => sample.tps)),
      figure(result.spread((sample) => sample.latencyMs.p50).median),
      figure(result.spread((sample) => sample.latencyMs.p99).median),
      figure(result.cpuMicroseconds()),
    ]),
  ]);
}

export function ratio(of: Result | undefined, to: Result | undefined): string[] {
  return of && to ? [`- ${of.name}: ${figure(of.tps / to.tps)} times the rate of ${to.name}.`] : [];
}
