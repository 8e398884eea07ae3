// Point reads and single-row writes through `sprintdb serve`, beside the library, on one cluster.

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { createClient } from '@libsql/client/web';
import { openWs } from '@libsql/hrana-client';
import { atExit } from '../../../src/runtime/process/at-exit.js';
import { runClosedLoop } from '../../../src/tools/harness/closed-loop.js';
import { figure } from '../../../src/tools/harness/figures.js';
import type { Defer } from '../../../src/tools/harness/scoped.js';
import { Testbed } from '../../../src/tools/harness/testbed.js';
import { Random } from '../../../tpcc/random.js';
import { type Contestant, race, ratio, resultTable, type Settings } from '../race.js';

const MAIN = fileURLToPath(import.meta.resolve('../../../src/cli/main.js'));
const ROWS = 100_000;
const CLIENTS = 64;
const MAX_SECONDS = 5;
const SET_UP = `CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER NOT NULL, owner TEXT NOT NULL);
  PARTITION TABLE account ON (id);
  WITH RECURSIVE ids (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids WHERE id < ${ROWS})
  INSERT INTO account SELECT id, 0, 'owner ' || id FROM ids`;
const READ = 'SELECT id, balance, owner FROM account WHERE id = ?';
const WRITE = 'UPDATE account SET balance = balance + 1 WHERE id = ?';

/** Runs a statement as one of the clients, and gives how many rows it read or changed. */
type Way = (sql: string, id: number, client: number) => Promise<number>;

export async function serveSection(defer: Defer, options: Settings): Promise<string[]> {
  const testbed = await Testbed.start(defer, { shards: 4 });
  const { db, cluster } = testbed;
  await db.exec(SET_UP);
  const url = await startServer(defer, cluster.configPath);
  const socketUrl = url.replace('http', 'ws');
  const hrana = openWs(socketUrl, undefined, 3);
  defer(() => hrana.close());
  const streams = Array.from({ length: CLIENTS }, () => hrana.openStream());
  const libsqlClient = (at: string): Way => {
    const client = createClient({ url: at, concurrency: CLIENTS });
    defer(() => client.close());
    return (sql, id) => client.execute(sql, [id]).then(({ rows, rowsAffected }) => rows.length + rowsAffected);
  };
  const ways: Record<string, Way> = {
    'The library': (sql, id) => db.query(sql, [id]).then(({ rows, changes }) => rows.length + changes),
    'WebSocket, a stream for each client': async (sql, id, client) => {
      const result = await streams[client]?.query([sql, [id]]);
      return result ? result.rows.length + result.affectedRowCount : 0;
    },
    'WebSocket, @libsql/client': libsqlClient(socketUrl),
    'HTTP, @libsql/client': libsqlClient(url),
  };

  const random = new Random(1);
  const contestant = (name: string, way: Way, sql: string): Contestant => ({
    name,
    clients: [CLIENTS],
    warmUpSeconds: 2,
    run: (clients, seconds) =>
      runClosedLoop({ clients, seconds }, (client) => async () => {
        if ((await way(sql, random.integer(1, ROWS), client)) === 1) return name;
        throw new Error(`${name} did not find its row.`);
      }),
    costs: async () => ({ cpuMs: { nodes: (await testbed.usage())().cpuMs, server: await cpuMsOf(url) } }),
  });
  const settings = { ...options, seconds: Math.min(options.seconds, MAX_SECONDS) };
  const lines = [];
  for (const [title, sql] of [
    ['Point reads', READ],
    ['Single-row writes', WRITE],
  ] as const) {
    const results = await race(
      Object.entries(ways).map(([name, way]) => contestant(name, way, sql)),
      settings,
    );
    const ratios = results.slice(1).flatMap((result) => ratio(result, results[0]));
    lines.push(`${title}, among ${figure(ROWS)} rows on 4 shards:`, resultTable(results), ratios.join('\n'));
  }
  testbed.expectNoDeaths();
  return lines;
}

async function startServer(defer: Defer, configPath: string): Promise<string> {
  const args = [MAIN, 'serve', '--config', configPath, '--listen', '127.0.0.1:0'];
  const child = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] });
  const ended = once(child, 'exit');
  const kill = atExit(() => child.kill('SIGKILL'));
  defer(async () => {
    kill();
    await ended;
  });
  for await (const line of createInterface(child.stdout)) return JSON.parse(line).url;
  throw new Error('The server did not start.');
}

async function cpuMsOf(url: string): Promise<number> {
  const metrics = await (await fetch(`${url}/metrics`)).text();
  return 1000 * Number(/^process_cpu_seconds_total (.*)/m.exec(metrics)?.[1]);
}
