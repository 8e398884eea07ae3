// Transfers by `db.callAll` among a few hot keys and among many, as ordered calls and without a multicast.

import { fileURLToPath } from 'node:url';
import { runClosedLoop } from '../../../src/tools/harness/closed-loop.js';
import { counted, figure, table, withSpread } from '../../../src/tools/harness/figures.js';
import type { Defer } from '../../../src/tools/harness/scoped.js';
import { Testbed } from '../../../src/tools/harness/testbed.js';
import { Random } from '../../../tpcc/random.js';
import { type Contestant, race, type Settings } from '../race.js';

const SHARDS = 4;
const CLIENTS = 32;
const MANY_KEYS = 1000;
const KEYS = [4, 16, MANY_KEYS];
const MAX_RUN_SECONDS = 5;
const COUNTERS = ['aborts', 'ordered_fallbacks'];

interface Transfers extends Contestant {
  /** Each of `COUNTERS`, for every 100 transfers of all runs. */
  perHundred(): number[];
}

export async function hotKeysSection(defer: Defer, options: Settings): Promise<string[]> {
  const settings = { ...options, seconds: Math.min(options.seconds, MAX_RUN_SECONDS) };
  const clients = options.clients ?? CLIENTS;
  const testbeds = { none: await load(defer, 'none'), sequencer: await load(defer, 'sequencer') };
  const contestants = KEYS.flatMap((keys) =>
    Object.entries(testbeds).map(([name, testbed]) =>
      transfers(`${counted(keys, 'key')}, ${name}`, testbed, keys, clients),
    ),
  );
  const results = await race(contestants, settings);
  for (const { db } of Object.values(testbeds)) {
    const { rows } = await db.query('SELECT sum(balance) AS total FROM account');
    if (rows[0]?.total !== 0) throw new Error('The transfers have changed the sum of the balances.');
  }
  return [
    `${counted(clients, 'client')} transfer between two random keys, on ${SHARDS} shards. An abort counts on each shard that it happens on.`,
    table([
      ['', 'Transfers/s', 'p50 ms', 'p99 ms', 'Aborts per 100', 'Fallbacks per 100'],
      ...results.map((result, index) => [
        result.name,
        withSpread(result.spread(({ tps }) => tps)),
        figure(result.spread(({ latencyMs }) => latencyMs.p50).median),
        figure(result.spread(({ latencyMs }) => latencyMs.p99).median),
        ...(contestants[index]?.perHundred().map(figure) ?? []),
      ]),
    ]),
  ];
}

async function load(defer: Defer, multicast: 'none' | 'sequencer'): Promise<Testbed> {
  const procedures = fileURLToPath(new URL('./hot-key-procedures.js', import.meta.url));
  const testbed = await Testbed.start(defer, { shards: SHARDS, procedures, multicast });
  await testbed.db.exec(`
    CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER NOT NULL);
    WITH RECURSIVE ids (id) AS (SELECT 0 UNION ALL SELECT id + 1 FROM ids WHERE id + 1 < ${MANY_KEYS})
    INSERT INTO account SELECT id, 0 FROM ids;
    PARTITION TABLE account ON (id)`);
  return testbed;
}

function transfers(name: string, testbed: Testbed, keys: number, clients: number): Transfers {
  const random = new Random(1);
  const transfer = async (): Promise<string> => {
    const from = random.integer(0, keys - 1);
    const to = (from + random.integer(1, keys - 1)) % keys;
    await testbed.db.callAll([
      ['add', { id: from, amount: -1 }],
      ['add', { id: to, amount: 1 }],
    ]);
    return name;
  };
  let completed = 0;
  let counts = COUNTERS.map(() => 0);
  return {
    name,
    clients: [clients],
    run: async (_, seconds) => {
      const before = (await testbed.usage())();
      const measurement = await runClosedLoop({ clients, seconds }, () => transfer);
      const after = (await testbed.usage())();
      counts = COUNTERS.map((counter, index) => (counts[index] ?? 0) + after.total(counter) - before.total(counter));
      completed += measurement.completed;
      return measurement;
    },
    costs: async () => ({ cpuMs: {} }),
    perHundred: () => counts.map((count) => (100 * count) / completed),
  };
}
