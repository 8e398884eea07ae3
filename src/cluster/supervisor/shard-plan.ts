// Decides which nodes should hold one shard, and each node's next step toward that. The server is the node that serves
// the shard now, and the owner is the node that should. A new owner first follows the log. It is told to serve only
// once it has caught up, and a server that is still up has quiesced, which means that it has stopped taking
// transactions.

import type { NodeId } from '../../runtime/network.js';
import type { Duty } from './messages.js';
import type { HostedCopy } from './node-registry.js';

/** The cluster, as one revision of a plan sees it. */
export interface Situation {
  readonly copies: readonly HostedCopy[];
  /** Live data nodes that take shards. */
  readonly open: readonly NodeId[];
  /** Live data nodes that were drained. One gets the shard only if no open node is up. */
  readonly drained: readonly NodeId[];
  /** Where the shard has been asked to move. */
  readonly destination: NodeId | undefined;
  readonly standbys: number;
  /**
   * True under a new supervisor, when a surplus follower may be the destination of a move that a client will repeat.
   */
  readonly keepsExtraFollowers: boolean;
  /** Ranks nodes for one more shard: the lower the better. */
  load(node: NodeId, as: 'owner' | 'standby'): number;
}

export function serverAmong(copies: readonly HostedCopy[]): HostedCopy | undefined {
  return copies.find(({ stage }) => stage === 'serving' || stage === 'quiescing' || stage === 'quiesced');
}

export function isFollower({ stage }: HostedCopy): boolean {
  return stage === 'loading' || stage === 'ready';
}

export class ShardPlan {
  /** The node that serves the shard, or is to serve it next. */
  owner: NodeId | undefined;
  standbys: NodeId[] = [];
  #copies: readonly HostedCopy[] = [];
  #destination: NodeId | undefined;
  /**
   * The node that handed the shard over before a planned stop. It gets the shard back when it returns, or else a
   * rolling restart would leave the last node without shards.
   */
  #home: NodeId | undefined;

  get #isServedByOwner(): boolean {
    return this.#copies.some(({ node, stage }) => node === this.owner && stage === 'serving');
  }

  revise(situation: Situation): void {
    const { copies, open, drained, destination } = situation;
    const server = serverAmong(copies)?.node;
    this.#copies = copies;
    this.#destination = destination;
    if (destination !== undefined || server === this.#home) this.#home = undefined;
    if (server !== undefined && !open.includes(server) && !drained.includes(server)) this.#home ??= server;
    this.owner = this.#chooseOwner(situation);
    this.standbys = this.#chooseStandbys(situation);
  }

  /** Returns undefined for a node that should not hold the shard. */
  dutyOf(node: NodeId): Duty | undefined {
    const server = serverAmong(this.#copies);
    const ownerStage = stageOn(this.owner, this.#copies);
    if (node === server?.node) {
      return node !== this.owner && (ownerStage === 'ready' || ownerStage === 'starting') ? 'quiesce' : 'serve';
    }
    if (node === this.owner) {
      const isFree = server === undefined || server.stage === 'quiesced';
      return ownerStage === 'starting' || (ownerStage === 'ready' && isFree) ? 'serve' : 'follow';
    }
    return node === this.#destination || this.standbys.includes(node) ? 'follow' : undefined;
  }

  #chooseOwner(situation: Situation): NodeId | undefined {
    const { copies, open, drained, destination } = situation;
    // A starting incarnation will replace any other, even if an earlier supervisor asked for it.
    const starting = copies.filter(({ stage }) => stage === 'starting').map(({ node }) => node);
    if (starting.length > 0) return starting.find((node) => node === this.owner) ?? starting[0];
    const server = serverAmong(copies)?.node;
    const ready = open.filter((node) => stageOn(node, copies) === 'ready');
    if (server === undefined && ready.length > 0) {
      // An unserved shard goes to a copy that has caught up, and does not wait for its destination or home to load.
      const planned = [destination, this.owner].find((node) => node !== undefined && ready.includes(node));
      return planned ?? best(ready, situation, 'owner')[0];
    }
    if (destination !== undefined) return destination;
    if (server !== undefined && this.#home !== undefined && open.includes(this.#home)) return this.#home;
    // Keeping the server also cancels a failover, if the server is heard from again before its successor is ready.
    if (server !== undefined && (open.includes(server) || open.length === 0)) return server;
    const candidates = open.length > 0 ? open : drained;
    if (this.owner !== undefined && candidates.includes(this.owner)) return this.owner;
    return best(candidates, situation, 'owner')[0];
  }

  #chooseStandbys(situation: Situation): NodeId[] {
    const candidates = situation.open.filter((node) => node !== this.owner);
    const kept = candidates.filter(
      (node) => this.standbys.includes(node) || this.#copies.some((copy) => copy.node === node && isFollower(copy)),
    );
    // A standby that comes back from a pause is worth more than the one that has begun to load in its place.
    kept.sort((a, b) => readiness(b, this.#copies) - readiness(a, this.#copies));
    if (situation.keepsExtraFollowers && kept.length > situation.standbys) return kept;
    // A new standby would compete with the owner for the archive and the log while clients wait.
    if (kept.length >= situation.standbys || !this.#isServedByOwner) return kept.slice(0, situation.standbys);
    const others = candidates.filter((node) => !kept.includes(node));
    return [...kept, ...best(others, situation, 'standby')].slice(0, situation.standbys);
  }
}

/** Sorts the nodes with the most advanced copy first, and among equals the least loaded. */
function best(nodes: readonly NodeId[], { copies, load }: Situation, as: 'owner' | 'standby'): NodeId[] {
  return nodes.toSorted((a, b) => readiness(b, copies) - readiness(a, copies) || load(a, as) - load(b, as));
}

function readiness(node: NodeId, copies: readonly HostedCopy[]): number {
  const stage = stageOn(node, copies);
  return stage === 'ready' ? 2 : stage === 'loading' ? 1 : 0;
}

function stageOn(node: NodeId | undefined, copies: readonly HostedCopy[]): HostedCopy['stage'] | undefined {
  return copies.find((copy) => copy.node === node)?.stage;
}
