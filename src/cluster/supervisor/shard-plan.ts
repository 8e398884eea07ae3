// Where one shard should be, and the next step toward that for each node. Whoever is to take the shard
// follows it first, and is told to serve only once it has caught up and any live server has quiesced.

import type { NodeId } from '../../runtime/network.js';
import type { Duty } from './messages.js';
import type { Holder } from './roster.js';

/** The cluster, as one revision of a plan sees it. */
export interface Situation {
  readonly holders: readonly Holder[];
  /** Live data nodes that take shards. */
  readonly open: readonly NodeId[];
  /** Drained ones, which still beat leaving a shard unserved. */
  readonly reserve: readonly NodeId[];
  /** Where the shard has been asked to move. */
  readonly destination: NodeId | undefined;
  readonly standbys: number;
  /** A follower that nobody has asked for may be the destination of a move that is about to be asked for again. */
  readonly sparesFollowers: boolean;
  /** Ranks nodes for one more shard: the lower the better. */
  load(node: NodeId, as: 'owner' | 'standby'): number;
}

export function serverAmong(holders: readonly Holder[]): Holder | undefined {
  return holders.find(({ stage }) => stage === 'serving' || stage === 'quiescing' || stage === 'quiesced');
}

export function isFollower({ stage }: Holder): boolean {
  return stage === 'loading' || stage === 'ready';
}

export class ShardPlan {
  /** The node that serves the shard, or is to. */
  owner: NodeId | undefined;
  standbys: NodeId[] = [];
  #holders: readonly Holder[] = [];
  #destination: NodeId | undefined;
  /** A node that handed the shard over gets it back. A rolling restart would otherwise leave the last one empty. */
  #home: NodeId | undefined;

  get #isCarriedOut(): boolean {
    return this.#holders.some(({ node, stage }) => node === this.owner && stage === 'serving');
  }

  revise(situation: Situation): void {
    const { holders, open, reserve, destination } = situation;
    const server = serverAmong(holders)?.node;
    this.#holders = holders;
    this.#destination = destination;
    if (destination !== undefined || server === this.#home) this.#home = undefined;
    if (server !== undefined && !open.includes(server) && !reserve.includes(server)) this.#home ??= server;
    this.owner = this.#chooseOwner(situation);
    this.standbys = this.#chooseStandbys(situation);
  }

  /** Nothing for a node that should not hold the shard. */
  dutyOf(node: NodeId): Duty | undefined {
    const server = serverAmong(this.#holders);
    const ownerStage = stageOn(this.owner, this.#holders);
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
    const { holders, open, reserve, destination } = situation;
    // An incarnation under way will replace any other, whoever asked for it.
    const starting = holders.filter(({ stage }) => stage === 'starting').map(({ node }) => node);
    if (starting.length > 0) return starting.find((node) => node === this.owner) ?? starting[0];
    const server = serverAmong(holders)?.node;
    const ready = open.filter((node) => stageOn(node, holders) === 'ready');
    if (server === undefined && ready.length > 0) {
      // A shard that nobody serves does not wait for a destination or a former home to load, if a warm copy is at hand.
      const planned = [destination, this.owner].find((node) => node !== undefined && ready.includes(node));
      return planned ?? best(ready, situation, 'owner')[0];
    }
    if (destination !== undefined) return destination;
    if (server !== undefined && this.#home !== undefined && open.includes(this.#home)) return this.#home;
    // This also calls a failover off, when the server is heard from again before its successor is ready.
    if (server !== undefined && (open.includes(server) || open.length === 0)) return server;
    const candidates = open.length > 0 ? open : reserve;
    if (this.owner !== undefined && candidates.includes(this.owner)) return this.owner;
    return best(candidates, situation, 'owner')[0];
  }

  #chooseStandbys(situation: Situation): NodeId[] {
    const candidates = situation.open.filter((node) => node !== this.owner);
    const kept = candidates.filter(
      (node) =>
        this.standbys.includes(node) || this.#holders.some((holder) => holder.node === node && isFollower(holder)),
    );
    // A standby that comes back from a pause is worth more than the one that has begun to load in its place.
    kept.sort((a, b) => warmth(b, this.#holders) - warmth(a, this.#holders));
    if (situation.sparesFollowers && kept.length > situation.standbys) return kept;
    // A new standby would compete with the owner for the archive and the log while clients wait.
    if (kept.length >= situation.standbys || !this.#isCarriedOut) return kept.slice(0, situation.standbys);
    const others = candidates.filter((node) => !kept.includes(node));
    return [...kept, ...best(others, situation, 'standby')].slice(0, situation.standbys);
  }
}

/** Warm copies first, then the least loaded. */
function best(nodes: readonly NodeId[], { holders, load }: Situation, as: 'owner' | 'standby'): NodeId[] {
  return nodes.toSorted((a, b) => warmth(b, holders) - warmth(a, holders) || load(a, as) - load(b, as));
}

function warmth(node: NodeId, holders: readonly Holder[]): number {
  const stage = stageOn(node, holders);
  return stage === 'ready' ? 2 : stage === 'loading' ? 1 : 0;
}

function stageOn(node: NodeId | undefined, holders: readonly Holder[]): Holder['stage'] | undefined {
  return holders.find((holder) => holder.node === node)?.stage;
}
