// A PostgreSQL server from the system's packages, in a private folder and reached by a Unix socket there.

import { type ChildProcess, execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { appendFileSync, chownSync, existsSync, readdirSync, readFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { promisify } from 'node:util';
import pg from 'pg';
import { atExit } from '../../../src/runtime/process/at-exit.js';
import { sum } from '../../../src/tools/harness/figures.js';
import { type Defer, temporaryFolder } from '../../../src/tools/harness/scoped.js';

export const HOW_TO_INSTALL =
  'PostgreSQL is not installed, so it is left out. On Debian or Ubuntu: apt install postgresql. Elsewhere, put initdb on the PATH.';

const DEBIAN_VERSIONS = '/usr/lib/postgresql';
const MS_PER_TICK = 10;
const START_MS = 120_000;

export function findBinaries(): string | undefined {
  const versions = existsSync(DEBIAN_VERSIONS)
    ? readdirSync(DEBIAN_VERSIONS).sort((a, b) => Number(b) - Number(a))
    : [];
  const folders = [
    ...versions.map((version) => join(DEBIAN_VERSIONS, version, 'bin')),
    ...(process.env.PATH ?? '').split(delimiter),
  ];
  return folders.find((folder) => existsSync(join(folder, 'initdb')));
}

/** Durability stays as PostgreSQL ships it: fsync, full_page_writes and synchronous_commit are on. */
function settingsFor(dataMegabytes: number): Record<string, string | number> {
  return {
    listen_addresses: "''",
    max_connections: 400,
    shared_buffers: `${Math.ceil(dataMegabytes * 1.5) + 256}MB`,
    effective_cache_size: '8GB',
    work_mem: '32MB',
    maintenance_work_mem: '256MB',
    wal_buffers: '64MB',
    max_wal_size: '8GB',
    checkpoint_timeout: '30min',
    random_page_cost: 1.1,
    jit: 'off',
    plan_cache_mode: 'force_generic_plan',
    deadlock_timeout: '100ms',
    log_min_messages: 'fatal',
  };
}

/** PostgreSQL refuses to run as root. */
function accountOf(): { uid: number; gid: number } | undefined {
  if (process.getuid?.() !== 0) return undefined;
  const id = (flag: string): number => Number(execFileSync('id', [flag, 'postgres'], { encoding: 'utf8' }));
  return { uid: id('-u'), gid: id('-g') };
}

export class Server {
  readonly folder: string;
  readonly #data: string;
  readonly #account = accountOf();
  readonly #binaries: string;
  #process: ChildProcess | undefined;

  constructor(defer: Defer, binaries: string) {
    this.folder = temporaryFolder(defer);
    this.#data = join(this.folder, 'data');
    const stop = atExit(() => this.#process?.kill('SIGQUIT'));
    defer(async () => {
      const child = this.#process;
      stop();
      if (child?.exitCode === null && child.signalCode === null) await once(child, 'exit');
    });
    this.#binaries = binaries;
    if (this.#account) chownSync(this.folder, this.#account.uid, this.#account.gid);
  }

  async create(dataMegabytes: number): Promise<void> {
    await this.#run('initdb', ['-D', this.#data, '-U', 'postgres', '--auth=trust', '--locale=C', '--no-sync']);
    const lines = Object.entries(settingsFor(dataMegabytes)).map(([name, value]) => `${name} = ${value}\n`);
    appendFileSync(join(this.#data, 'postgresql.conf'), lines.join(''));
    await this.#start();
  }

  async copy(primary: Server, role: 'standby' | 'independent'): Promise<void> {
    const args = ['-D', this.#data, '-h', primary.folder, '-U', 'postgres', '--checkpoint=fast'];
    await this.#run('pg_basebackup', role === 'standby' ? [...args, '--write-recovery-conf'] : args);
    await this.#start();
  }

  get connection(): pg.ClientConfig {
    const types = { getTypeParser: (oid: number) => (isWideNumber(oid) ? Number : pg.types.getTypeParser(oid)) };
    return { host: this.folder, port: 5432, user: 'postgres', database: 'postgres', types };
  }

  /** Runs each statement by itself, and gives the first value of the last. */
  async admin(...statements: string[]): Promise<unknown> {
    const client = new pg.Client(this.connection);
    await client.connect();
    try {
      let value: unknown;
      for (const text of statements) value = (await client.query({ text, rowMode: 'array' })).rows?.[0]?.[0];
      return value;
    } finally {
      await client.end();
    }
  }

  /** From now on a commit waits for any one standby to sync it, which with the primary is two copies of three. */
  async requireQuorum(standbys: number): Promise<void> {
    await this.admin("ALTER SYSTEM SET synchronous_standby_names = 'ANY 1 (*)'", 'SELECT pg_reload_conf()');
    const voting = "SELECT count(*) FROM pg_stat_replication WHERE sync_state = 'quorum'";
    for (const deadlineMs = Date.now() + START_MS; (await this.admin(voting)) !== standbys; await delay(100)) {
      if (Date.now() > deadlineMs) throw new Error("PostgreSQL's standbys did not join the quorum.");
    }
  }

  /** Reads every table and index into its own buffers. */
  async prewarm(): Promise<void> {
    await this.admin("SELECT count(pg_prewarm(oid)) FROM pg_class WHERE relnamespace = 'public'::regnamespace");
  }

  /** User and system time of its processes, past and present. */
  cpuMs(): number {
    return this.#overProcesses((_, stat) => MS_PER_TICK * sum(stat.slice(11, 15)));
  }

  /** Shared pages count once. */
  memoryBytes(): number {
    return this.#overProcesses(
      (pid) => 1024 * Number(/^Pss:\s+(\d+)/m.exec(readProc(`${pid}/smaps_rollup`))?.[1] ?? 0),
    );
  }

  /** Adds up a figure over the server and its children. `stat` starts after the name. Only Linux tells. */
  #overProcesses(read: (pid: number, stat: number[]) => number): number {
    const own = this.#process?.pid;
    if (!existsSync(`/proc/${own}/stat`)) return Number.NaN;
    const pids = readdirSync('/proc').map(Number).filter(Number.isInteger);
    return sum(
      pids.map((pid) => {
        const stat = readProc(`${pid}/stat`).split(') ')[1]?.split(' ').map(Number) ?? [];
        return pid === own || stat[1] === own ? read(pid, stat) : 0;
      }),
    );
  }

  async #run(program: string, args: string[]): Promise<void> {
    await promisify(execFile)(join(this.#binaries, program), args, { ...this.#account, cwd: this.folder });
  }

  async #start(): Promise<void> {
    const child = spawn(join(this.#binaries, 'postgres'), ['-D', this.#data, '-k', this.folder, '-p', '5432'], {
      ...this.#account,
      cwd: this.folder,
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    this.#process = child;
    let log = '';
    child.stderr.on('data', (text) => {
      log = (log + text).slice(-2000);
    });
    for (const deadlineMs = Date.now() + START_MS; ; await delay(100)) {
      try {
        await this.admin('SELECT 1');
        return;
      } catch (cause) {
        if (child.exitCode !== null || Date.now() > deadlineMs)
          throw new Error(`PostgreSQL did not start: ${log}`, { cause });
      }
    }
  }
}

function isWideNumber(oid: number): boolean {
  return oid === pg.types.builtins.INT8 || oid === pg.types.builtins.NUMERIC;
}

/** A process may end between the listing and the reading. */
function readProc(path: string): string {
  try {
    return readFileSync(`/proc/${path}`, 'utf8');
  } catch {
    return '';
  }
}
