// Five hosts and a hub, each a network namespace, joined by a bridge in the hub. The machine's own
// interfaces and firewall are never touched.

import { execFileSync } from 'node:child_process';

export const HUB = 'hub';
export const HOSTS = ['log1', 'log2', 'log3', 'data1', 'data2'] as const;

const ALL: readonly string[] = [HUB, ...HOSTS];

export function ipOf(host: string): string {
  return `10.77.0.${ALL.indexOf(host) + 1}`;
}

function ip(line: string, input?: string): string {
  return execFileSync('ip', line.split(' '), { input, encoding: 'utf8', stdio: 'pipe' });
}

export class Hosts {
  readonly #prefix: string;
  readonly #made: string[] = [];

  constructor(prefix: string) {
    this.#prefix = prefix;
  }

  build(): void {
    for (const host of ALL) {
      ip(`netns add ${this.#namespace(host)}`);
      this.#made.push(this.#namespace(host));
    }
    const hub = this.#namespace(HUB);
    ip(`-n ${hub} link add lan type bridge`);
    for (const host of HOSTS) {
      ip(`-n ${hub} link add ${host} type veth peer name lan netns ${this.#namespace(host)}`);
      ip(`-n ${hub} link set ${host} master lan up`);
    }
    for (const host of ALL) {
      const commands = ['link set lo up', `address add ${ipOf(host)}/24 dev lan`, 'link set lan up'];
      ip(`-n ${this.#namespace(host)} -batch -`, commands.join('\n'));
    }
    this.heal();
  }

  /** Ends the processes in the namespaces that `build` made, and deletes those. */
  remove(): void {
    for (const namespace of this.#made.splice(0)) {
      for (const pid of ip(`netns pids ${namespace}`).match(/\d+/g) ?? []) {
        try {
          process.kill(Number(pid), 'SIGKILL');
        } catch {
          // It has ended by itself since it was listed.
        }
      }
      ip(`netns delete ${namespace}`);
    }
  }

  /** The arguments for `ip` that run a Node program on a host. */
  nodeOn(host: string, ...args: string[]): string[] {
    return ['netns', 'exec', this.#namespace(host), process.execPath, ...args];
  }

  /** They still reach each other, and nobody else. */
  isolate(minority: readonly string[]): void {
    const majority = ALL.filter((host) => !minority.includes(host));
    for (const inside of minority) {
      for (const outside of majority) {
        this.cut(inside, outside);
        this.cut(outside, inside);
      }
    }
  }

  /** One way only. */
  cut(from: string, to: string): void {
    this.#nft(to, `add rule ip faults input ip saddr ${ipOf(from)} drop`);
  }

  dropPackets(percent: number): void {
    for (const host of ALL) this.#nft(host, `add rule ip faults input numgen random mod 100 < ${percent} drop`);
  }

  heal(): void {
    const empty = 'flush ruleset; table ip faults { chain input { type filter hook input priority 0; }; }';
    for (const host of ALL) this.#nft(host, empty);
  }

  #nft(host: string, commands: string): void {
    execFileSync('ip', ['netns', 'exec', this.#namespace(host), 'nft', commands], { stdio: 'pipe' });
  }

  #namespace(host: string): string {
    return `${this.#prefix}-${host}`;
  }
}
