// Runs real etcd members for one benchmark or test, on free loopback ports, in a folder that the caller removes.

import { type ChildProcess, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { atExit } from '../../runtime/process/at-exit.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { performance, sleep } from '../../runtime/timers.js';
import { type ReservedPort, reservePort } from './ports.js';

const READY_MS = 60_000;
const POLL_MS = 50;
const KEPT_OUTPUT_CHARACTERS = 2000;

export const HOW_TO_INSTALL_ETCD =
  'No "etcd" is on the PATH. Install version 3.4 or later; on Debian or Ubuntu, "sudo apt-get install etcd-server".';

/** These include the settings that docs/etcd.md recommends to an operator. */
const FLAGS = [
  '--auto-compaction-mode=periodic',
  '--auto-compaction-retention=20s',
  `--quota-backend-bytes=${8 * 2 ** 30}`,
  '--snapshot-count=2000',
  '--logger=zap',
  '--log-level=warn',
];

/** Returns further flags for the member with this URL, which override the usual ones. */
type Flags = (clientUrl: string) => readonly string[];

export interface PrivateEtcdOptions {
  readonly members?: number;
  readonly flags?: Flags;
}

interface Member {
  readonly client: ReservedPort;
  readonly peer: ReservedPort;
  process: ChildProcess | undefined;
  output: string;
}

export function isEtcdInstalled(): boolean {
  return spawnSync('etcd', ['--version']).status === 0;
}

export class PrivateEtcd {
  readonly #folder: string;
  readonly #flags: Flags;
  readonly #members = new Map<string, Member>();
  readonly #killAll = atExit(() => {
    for (const member of this.#members.values()) member.process?.kill('SIGKILL');
  });

  private constructor(folder: string, flags: Flags) {
    this.#folder = folder;
    this.#flags = flags;
  }

  /** Resolves when the members have a leader. */
  static async start(folder: string, { members = 3, flags = () => [] }: PrivateEtcdOptions = {}): Promise<PrivateEtcd> {
    if (!isEtcdInstalled()) throw new SprintError('CONFIG', HOW_TO_INSTALL_ETCD);
    const etcd = new PrivateEtcd(folder, flags);
    try {
      for (let number = 1; number <= members; number++) {
        const [client, peer] = [await reservePort(), await reservePort()];
        etcd.#members.set(`etcd${number}`, { client, peer, process: undefined, output: '' });
      }
      await Promise.all(etcd.members.map((name) => etcd.start(name)));
      return etcd;
    } catch (error) {
      await etcd.stop();
      throw error;
    }
  }

  get members(): string[] {
    return [...this.#members.keys()];
  }

  get endpoints(): string[] {
    return [...this.#members.values()].map(({ client }) => `http://${client.address}`);
  }

  /** Starts a member that is down. Resolves when it knows of a leader, which takes a majority. */
  async start(name: string): Promise<void> {
    const member = this.#member(name);
    member.process ??= this.#spawn(name, member);
    const deadlineMs = performance.now() + READY_MS;
    while ((await this.#status(member))?.leader === undefined) {
      if (!member.process || performance.now() > deadlineMs) {
        throw new SprintError('UNAVAILABLE', `${name} did not start: ${member.output}`);
      }
      await sleep(POLL_MS);
    }
  }

  /** Ends the member with SIGKILL. */
  async kill(name: string): Promise<void> {
    const { process } = this.#member(name);
    if (process?.kill('SIGKILL')) await once(process, 'close');
  }

  async leader(): Promise<string | undefined> {
    for (const [name, member] of this.#members) {
      const status = await this.#status(member);
      if (status && status.leader === status.header?.member_id) return name;
    }
    return undefined;
  }

  async stop(): Promise<void> {
    await Promise.all(this.members.map((name) => this.kill(name)));
    for (const { client, peer } of this.#members.values()) for (const port of [client, peer]) port.release();
    this.#members.clear();
    this.#killAll();
  }

  #member(name: string): Member {
    const member = this.#members.get(name);
    if (!member) throw new SprintError('MISUSE', `There is no ${name}. The members are ${this.members.join(', ')}.`);
    return member;
  }

  #spawn(name: string, member: Member): ChildProcess {
    const cluster = [...this.#members].map(([each, { peer }]) => `${each}=http://${peer.address}`);
    const clientUrl = `http://${member.client.address}`;
    const flags = [
      `--name=${name}`,
      `--data-dir=${join(this.#folder, name)}`,
      `--listen-client-urls=${clientUrl}`,
      `--advertise-client-urls=${clientUrl}`,
      `--listen-peer-urls=http://${member.peer.address}`,
      `--initial-advertise-peer-urls=http://${member.peer.address}`,
      `--initial-cluster=${cluster.join(',')}`,
    ];
    // The ETCD_ variables of whoever runs this are meant for another etcd.
    const env = Object.fromEntries(
      Object.entries(process.env).filter(([key]) => !/^ETCD_(?!UNSUPPORTED_ARCH)/.test(key)),
    );
    const child = spawn('etcd', [...flags, ...FLAGS, ...this.#flags(clientUrl)], {
      env,
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    // If this process is killed with SIGKILL, the pipe closes, and the shell then kills the member.
    const watchdog = spawn('sh', ['-c', 'read -r line; kill -9 "$0"', String(child.pid)], {
      stdio: ['pipe', 'ignore', 'ignore'],
    });
    child.stderr.setEncoding('utf8').on('data', (text) => {
      member.output = (member.output + text).slice(-KEPT_OUTPUT_CHARACTERS);
    });
    return child.on('close', () => {
      watchdog.kill('SIGKILL');
      member.process = undefined;
    });
  }

  async #status({ client }: Member): Promise<{ leader?: string; header?: { member_id?: string } } | undefined> {
    const request = { method: 'POST', body: '{}', signal: AbortSignal.timeout(1000) };
    return fetch(`http://${client.address}/v3/maintenance/status`, request).then(
      (response) => (response.ok ? (response.json() as Promise<object>) : undefined),
      () => undefined,
    );
  }
}
