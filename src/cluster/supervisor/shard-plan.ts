// Decides which nodes should hold one shard, and each node's next step toward that. The server is the node that serves
// the shard now, and the owner is the node that should. A new owner first follows the log. It is told to serve only
// once it has caught up, and a server that is still up has quiesced, which means that it has stopped taking
// transactions.
//
// A copy that has served cannot become a standby, so a handover uses up one copy of the shard. A planned change
// therefore waits until the standbys that will remain have caught up. Otherwise a crash soon after a move or a restart
// would find no standby, and clients would wait for the whole shard to load.

import type { NodeId } from '../../runtime/network.js';
import type { Duty } from './messages.js';
import type { HostedCopy } from './node-registry.js';

/** After this long, a planned change goes ahead without standbys. A move's default deadline is later than that. */
const STANDBY_WAIT_MS = 20_000;

/** The cluster, as one revision of a plan sees it. */
export interface Situation {
  readonly copies: readonly HostedCopy[];
  /** Live data nodes that take shards. */
  readonly open: readonly NodeId[];
  /** Live data nodes that were drained. One gets the shard only as a last resort. */
  readonly drained: readonly NodeId[];
  /** Where the shard has been asked to move. */
  readonly destination: NodeId | undefined;
  /** Where its standbys have been asked to move. */
  readonly namedStandbys: readonly NodeId[];
  readonly standbys: number;
  /**
   * True under a new supervisor, when a surplus follower may be the destination of a move that a client will repeat.
   */
  readonly keepsExtraFollowers: boolean;
  /** True while any shard of the same log group has no server. */
  readonly isRecovering: boolean;
  readonly nowMs: number;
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
  /** The nodes whose copies the plan gives up, but which keep them until the standbys have caught up. */
  #retained: readonly NodeId[] = [];
  #retainedSinceMs: number | undefined;

  revise(situation: Situation): void {
    const { copies, open, drained, destination } = situation;
    const server = serverAmong(copies)?.node;
    this.#copies = copies;
    this.#destination = destination;
    if (destination !== undefined || server === this.#home) this.#home = undefined;
    if (server !== undefined && !open.includes(server) && !drained.includes(server)) this.#home ??= server;
    this.owner = this.#chooseOwner(situation);
    const candidates = open.filter((node) => node !== this.owner && node !== server);
    this.standbys = this.#chooseStandbys(candidates, situation);
    this.#retained = this.#chooseRetained(Math.min(situation.standbys, candidates.length), situation);
  }

  /** Returns undefined for a node that should not hold the shard. */
  dutyOf(node: NodeId): Duty | undefined {
    const server = serverAmong(this.#copies);
    const ownerStage = stageOn(this.owner, this.#copies);
    if (node === server?.node) {
      const mayHandOver = ownerStage === 'starting' || (ownerStage === 'ready' && !this.#retained.includes(node));
      return node !== this.owner && mayHandOver ? 'quiesce' : 'serve';
    }
    if (node === this.owner) {
      const isFree = server === undefined || server.stage === 'quiesced';
      return ownerStage === 'starting' || (ownerStage === 'ready' && isFree) ? 'serve' : 'follow';
    }
    const follows = node === this.#destination || this.standbys.includes(node) || this.#retained.includes(node);
    return follows ? 'follow' : undefined;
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
    // The only copy that has caught up may be on a drained or stopping node, which hands the shard on later.
    const lastResort = server === undefined ? copies.find(({ stage }) => stage === 'ready') : undefined;
    if (lastResort !== undefined) return lastResort.node;
    if (destination !== undefined) return destination;
    if (server !== undefined && this.#home !== undefined && open.includes(this.#home)) return this.#home;
    // Keeping the server also cancels a failover, if the server is heard from again before its successor is ready.
    if (server !== undefined && (open.includes(server) || open.length === 0)) return server;
    const candidates = open.length > 0 ? open : drained;
    if (this.owner !== undefined && candidates.includes(this.owner)) return this.owner;
    return best(candidates, situation, 'owner')[0];
  }

  #chooseStandbys(candidates: readonly NodeId[], situation: Situation): NodeId[] {
    const { standbys, namedStandbys, isRecovering } = situation;
    const isKept = (node: NodeId): boolean =>
      this.standbys.includes(node) || this.#copies.some((copy) => copy.node === node && isFollower(copy));
    // A named standby loads beside the present ones, and replaces one of them only when it has caught up.
    const named = candidates.filter((node) => namedStandbys.includes(node) && (isKept(node) || !isRecovering));
    const kept = [...new Set([...named, ...candidates.filter(isKept)])];
    // A standby that comes back from a pause is worth more than the one that has begun to load in its place.
    kept.sort((a, b) => readiness(b, this.#copies) - readiness(a, this.#copies));
    if (situation.keepsExtraFollowers && kept.length > standbys && namedStandbys.length === 0) return kept;
    // A new standby would compete with the recovery for the log nodes, and perhaps for its thread, while clients wait.
    if (kept.length >= standbys || isRecovering) return [...new Set([...kept.slice(0, standbys), ...named])];
    const others = candidates.filter((node) => !kept.includes(node));
    return [...kept, ...best(others, situation, 'standby')].slice(0, standbys);
  }

  #chooseRetained(wantedStandbys: number, { copies, open, nowMs }: Situation): NodeId[] {
    const isReady = (node: NodeId): boolean => stageOn(node, copies) === 'ready';
    const isOutgoing = ({ node, stage }: HostedCopy): boolean =>
      node !== this.owner && (stage === 'serving' || (stage === 'ready' && !open.includes(node)));
    const outgoing = copies.filter(isOutgoing).map(({ node }) => node);
    if (outgoing.length === 0 || this.standbys.filter(isReady).length >= wantedStandbys) {
      this.#retainedSinceMs = undefined;
      return [];
    }
    this.#retainedSinceMs ??= nowMs;
    return nowMs - this.#retainedSinceMs < STANDBY_WAIT_MS ? outgoing : [];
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
