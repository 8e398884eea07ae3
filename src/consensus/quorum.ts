// Counts the replies of log nodes toward quorums (rule 9). A log node that lost its disk returns under a higher
// generation number, and every reply is stamped with the generations that its sender knows. Without the stamps:
//   1. A accepts a value, replies, and loses its disk.
//   2. A copies the state of B and C, which have not seen the value yet, and resumes voting.
//   3. B accepts the value and replies. A and B seem to make a quorum, but only B has the value.
// With them, B's reply shows that A's came from an outdated generation, and the tally stops counting A's.

import * as v from 'valibot';
import type { NodeId, Service } from '../runtime/network.js';
import type { Cancel, Runtime } from '../runtime/runtime.js';
import { count } from '../runtime/shapes.js';

const SILENCE_MS = 1500;

/** What a log node adds to each reply: its cluster's identity, and the generations that it knows. */
export interface Stamp {
  readonly cluster: string;
  /** One generation for each log node, in the order of their names. */
  readonly generations: readonly number[];
}

export interface Stamped<Body> {
  readonly stamp: Stamp;
  readonly body: Body;
}

/** Defines a service that receives the stamped replies of log nodes. */
export function stampedService<Body>(name: string, body: v.GenericSchema<Body>): Service<Stamped<Body>> {
  const stamp = v.object({ cluster: v.string(), generations: v.array(count) });
  return { name, senders: 'nodes', schema: v.object({ stamp, body }) as v.GenericSchema<Stamped<Body>> };
}

/** The sender of a reply: one generation of one log node. */
export interface Voter {
  readonly node: NodeId;
  readonly index: number;
  readonly generation: number;
}

export function majorityOf(size: number): number {
  return Math.floor(size / 2) + 1;
}

/**
 * What one process knows of the log nodes: their names, their current generations, and which have stopped answering.
 */
export class LogNodeSet {
  readonly members: readonly NodeId[];
  readonly majority: number;
  readonly #runtime: Runtime;
  readonly #voters: Voter[];
  readonly #unansweredSinceMs: (number | undefined)[] = [];
  #askedMs = -Infinity;
  #cluster: string | undefined;
  #foreignNode: NodeId | undefined;

  constructor(runtime: Runtime, members: readonly NodeId[]) {
    this.#runtime = runtime;
    this.members = members.toSorted();
    this.majority = majorityOf(members.length);
    this.#voters = this.members.map((node, index) => ({ node, index, generation: 0 }));
  }

  /** The cluster named by the first reply. Replies from any other cluster are ignored. */
  get cluster(): string | undefined {
    return this.#cluster;
  }

  get generations(): number[] {
    return this.#voters.map((voter) => voter.generation);
  }

  /** An explanation for the user, if recent requests have not been answered by a quorum. */
  get trouble(): string | undefined {
    const longAgoMs = this.#runtime.clock.nowMs() - SILENCE_MS;
    if (this.#askedMs < longAgoMs) return undefined;
    const silent = this.members.filter((_, index) => (this.#unansweredSinceMs[index] ?? Infinity) < longAgoMs);
    if (this.members.length - silent.length >= this.majority) return undefined;
    if (this.#foreignNode !== undefined) {
      return `log node ${this.#foreignNode} now belongs to a newly founded cluster; restart this node to join that one`;
    }
    return `${this.majority} of ${this.members.length} log nodes are needed, and there is no answer from ${silent.join(', ')}`;
  }

  /**
   * Learns the generations in a reply's stamp, and returns the sender. Returns undefined if the reply must be ignored.
   */
  admit(from: NodeId, { cluster, generations }: Stamp): Voter | undefined {
    const sender = this.members.indexOf(from);
    if (sender < 0 || generations.length !== this.members.length) return undefined;
    this.#cluster ??= cluster;
    if (cluster !== this.#cluster) {
      this.#foreignNode = from;
      return undefined;
    }
    for (const voter of this.#voters) {
      const generation = generations[voter.index] ?? 0;
      if (generation > voter.generation) this.#voters[voter.index] = { ...voter, generation };
    }
    const voter = this.#voters[sender];
    if (voter?.generation !== generations[sender]) return undefined;
    this.#unansweredSinceMs[sender] = undefined;
    return voter;
  }

  /** Receives the replies of log nodes, except those that `admit` rejects. */
  listen<Body>(service: Service<Stamped<Body>>, receive: (voter: Voter, body: Body) => void): Cancel {
    return this.#runtime.network.listen(service, (from, { stamp, body }) => {
      const voter = this.admit(from, stamp);
      if (voter) receive(voter, body);
    });
  }

  isCurrent(voter: Voter): boolean {
    return this.#voters[voter.index] === voter;
  }

  /** Sends a request to every log node that is not yet in `answered`, and notes that an answer is due. */
  ask<Message>(service: Service<Message>, message: Message, answered?: Tally): void {
    this.#askedMs = this.#runtime.clock.nowMs();
    for (const voter of this.#voters) {
      if (answered?.has(voter.node)) continue;
      this.#unansweredSinceMs[voter.index] ??= this.#askedMs;
      this.#runtime.network.send(voter.node, service, message);
    }
  }

  /** Sends every log node a message that needs no answer. */
  tell<Message>(service: Service<Message>, message: Message): void {
    for (const member of this.members) this.#runtime.network.send(member, service, message);
  }
}

/** The log nodes that have answered one request. An answer stops counting when its sender's generation is outdated. */
export class Tally {
  readonly #logNodes: LogNodeSet;
  readonly #voters: Voter[] = [];

  constructor(logNodes: LogNodeSet) {
    this.#logNodes = logNodes;
  }

  /** Counts an answer, and returns whether a quorum has now answered. */
  add(voter: Voter): boolean {
    if (!this.#voters.includes(voter)) this.#voters.push(voter);
    let current = 0;
    for (const each of this.#voters) if (this.#logNodes.isCurrent(each)) current++;
    return current >= this.#logNodes.majority;
  }

  /** Those whose answers count. */
  get voters(): Voter[] {
    return this.#voters.filter((voter) => this.#logNodes.isCurrent(voter));
  }

  has(node: NodeId): boolean {
    return this.#voters.some((voter) => voter.node === node && this.#logNodes.isCurrent(voter));
  }
}
