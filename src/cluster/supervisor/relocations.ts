// The moves and drains that operators have asked the supervisor for. A request is answered once heartbeats show that it
// is done or has become impossible. The work goes on even if the client stops waiting.

import { DIRECTORY_REPLIES, type DirectoryReply, type DirectoryRequest } from '../../protocol/directory-messages.js';
import type { Network, NodeId } from '../../runtime/network.js';
import { HEARTBEAT_PERIOD_MS } from './messages.js';
import type { NodeRegistry } from './node-registry.js';
import { isFollower } from './shard-plan.js';

export type Relocation = Exclude<DirectoryRequest, { type: 'status' }>;

export type Move = Extract<Relocation, { type: 'move' }>;

type Pending = Relocation & { readonly client: NodeId; readonly receivedAtMs: number };

interface Refusal {
  readonly code: 'MISUSE' | 'UNAVAILABLE';
  readonly message: string;
}

const MAX_REQUESTS = 1024;
const REFUSAL_DELAY_MS = 3 * HEARTBEAT_PERIOD_MS;
/** An undrain stays in force this long, since the node may have yet to report a drain that it has just been told of. */
const UNDRAIN_MS = 3 * HEARTBEAT_PERIOD_MS;

export class Relocations {
  readonly #network: Network;
  readonly #standbys: number;
  readonly #registry: NodeRegistry;
  readonly #pending = new Map<string, Pending>();
  /** The latest replies. Without them, a late duplicate of a request would undo a move that came after it. */
  readonly #answered = new Map<string, DirectoryReply>();
  /** When each request first had a reason to be refused. Its client repeats the request until it is answered. */
  readonly #firstRefusedAtMs = new Map<string, number>();

  constructor(network: Network, standbys: number, registry: NodeRegistry) {
    this.#network = network;
    this.#standbys = standbys;
    this.#registry = registry;
  }

  receive(client: NodeId, request: Relocation): void {
    const pending: Pending = { ...request, client, receivedAtMs: this.#registry.awakeMs };
    const answer = this.#answered.get(keyOf(pending));
    if (answer) this.#network.send(client, DIRECTORY_REPLIES, answer);
    // Until all data nodes have reported, a node that is up could be taken for one that is down.
    if (answer || this.#pending.has(keyOf(pending)) || this.#registry.isAwaitingDataNodes) return;
    const refusal = this.#refusalOf(pending);
    // A refusal is delayed, because another coordinator node may have told the client that a node is up before that
    // node's first heartbeat arrived here. Until then, a restarted node seems down and a new node seems not to exist.
    if (refusal) {
      const { awakeMs } = this.#registry;
      const sinceMs = this.#firstRefusedAtMs.get(keyOf(pending)) ?? awakeMs;
      remember(this.#firstRefusedAtMs, keyOf(pending), sinceMs);
      if (awakeMs - sinceMs < REFUSAL_DELAY_MS) return;
    }
    if (refusal || this.#pending.size >= MAX_REQUESTS) {
      this.#answer(pending, refusal ?? unavailable('Too many moves and drains are under way. Try again later.'));
      return;
    }
    for (const earlier of this.#pending.values()) {
      if (conflict(earlier, pending)) {
        this.#answer(
          earlier,
          unavailable('A later move, drain or undrain has overruled this one. Ask again if it is still wanted.'),
        );
      }
    }
    this.#pending.set(keyOf(pending), pending);
  }

  /** Answers the requests that are done or have become impossible. */
  answerFinished(): void {
    for (const pending of this.#pending.values()) {
      const refusal = this.#refusalOf(pending);
      if (refusal || this.#isDone(pending)) this.#answer(pending, refusal);
    }
  }

  moveOf(shard: number): Move | undefined {
    for (const pending of this.#pending.values()) {
      if (pending.type === 'move' && pending.shard === shard) return pending;
    }
    return undefined;
  }

  /** The drained node itself remembers a finished drain, until it restarts, is undrained or has a shard moved to it. */
  isDrained(node: NodeId): boolean {
    for (const pending of this.#pending.values()) if (pending.node === node) return pending.type === 'drain';
    return this.#registry.reportOf(node)?.hosting === 'drained';
  }

  #refusalOf(request: Relocation): Refusal | undefined {
    const registry = this.#registry;
    const { node } = request;
    if (!registry.isDataNode(node)) {
      const choices = registry.nodes.filter((other) => registry.isDataNode(other)).join(', ');
      return {
        code: 'MISUSE',
        message: `There is no data node named ${JSON.stringify(node)}. Name one of ${choices}.`,
      };
    }
    if (request.type === 'drain') {
      const takesShards = (other: NodeId): boolean =>
        other !== node &&
        registry.reportOf(other)?.hosting !== 'leaving' &&
        !this.isDrained(other) &&
        !registry.unfitHosts.includes(other);
      if (registry.hosts.some(takesShards)) return undefined;
      return unavailable(`No other data node is up and undrained to take the shards of ${node}. Start one first.`);
    }
    if (request.type === 'undrain') {
      return registry.reportOf(node) ? undefined : unavailable(`${node} is down. Start it, which ends a drain too.`);
    }
    const { shards } = registry.layout;
    if (request.shard >= shards) {
      return { code: 'MISUSE', message: `There is no shard ${request.shard}. Shards are 0 to ${shards - 1}.` };
    }
    for (const holder of [node, ...(request.standbys ?? [])]) {
      const refusal = this.#refusalToHold(holder, request);
      if (refusal) return refusal;
    }
    return undefined;
  }

  #refusalToHold(node: NodeId, request: Move): Refusal | undefined {
    const registry = this.#registry;
    if (request.standbys && this.isDrained(node)) return unavailable(`${node} has been drained.`);
    if (registry.unfitHosts.includes(node)) {
      return unavailable(`${node} lacks the deployed procedures. Restore its files and restart it, or deploy again.`);
    }
    const hosting = registry.reportOf(node)?.hosting;
    if (hosting === 'open' || hosting === 'drained') return undefined;
    if (hosting === 'none') return unavailable(`${node} was started without the data role. Restart it first.`);
    return unavailable(`${node} is down or stopping, so shard ${request.shard} cannot move there. Start it first.`);
  }

  #isDone(request: Pending): boolean {
    const report = this.#registry.reportOf(request.node);
    const serverOf = (shard: number): NodeId | undefined =>
      this.#registry.copiesOf(shard).find(({ stage }) => stage === 'serving')?.node;
    if (request.type === 'undrain') {
      return report?.hosting !== 'drained' && this.#registry.awakeMs - request.receivedAtMs >= UNDRAIN_MS;
    }
    if (request.type === 'move') {
      return report?.hosting === 'open' && serverOf(request.shard) === request.node && this.#hasStandbys(request);
    }
    if (report && (report.hosting === 'open' || report.shards.length > 0)) return false;
    return this.#registry.shards.every((shard) => serverOf(shard) !== undefined);
  }

  /** The old standbys must have gone too, since the plan forgets which ones are wanted once the move is answered. */
  #hasStandbys({ shard, standbys }: Move): boolean {
    if (standbys === undefined) return true;
    const followers = this.#registry.copiesOf(shard).filter(isFollower);
    const isReady = (node: NodeId): boolean => followers.some((copy) => copy.node === node && copy.stage === 'ready');
    return standbys.every(isReady) && followers.length <= Math.max(standbys.length, this.#standbys);
  }

  #answer(pending: Pending, refusal: Refusal | undefined): void {
    const { client, request } = pending;
    const reply: DirectoryReply = refusal ? { type: 'refused', request, ...refusal } : { type: 'done', request };
    this.#pending.delete(keyOf(pending));
    remember(this.#answered, keyOf(pending), reply);
    this.#network.send(client, DIRECTORY_REPLIES, reply);
  }
}

function remember<Value>(latest: Map<string, Value>, key: string, value: Value): void {
  latest.set(key, value);
  const [oldest] = latest.keys();
  if (oldest !== undefined && latest.size > MAX_REQUESTS) latest.delete(oldest);
}

function keyOf({ client, request }: Pending): string {
  return `${request} ${client}`;
}

function conflict(a: Relocation, b: Relocation): boolean {
  if (a.type === 'move' && b.type === 'move') {
    return a.shard === b.shard && (a.node !== b.node || String(a.standbys) !== String(b.standbys));
  }
  return a.node === b.node && (a.type === 'drain') !== (b.type === 'drain');
}

function unavailable(message: string): Refusal {
  return { code: 'UNAVAILABLE', message };
}
