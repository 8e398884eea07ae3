// Decides when a log node may vote (rule 9). A node cannot tell whether its empty disk is new or was wiped, so:
//   - The member whose name sorts first founds the cluster, once every member reports a disk that never held data.
//   - A node whose disk took part in that founding is generation 0, even if it crashed before it heard of the founding.
//   - Any other empty or damaged node rejoins as a new generation.
// After every start, a majority must confirm that the node belongs to the same cluster and has not been replaced.

import type { NodeId } from '../../runtime/network.js';
import type { Cancel } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';
import type { JournalClient } from '../journal/journal.js';
import type { Head } from '../journal/record.js';
import type { LogNodeContext, ReplicatedRole } from './context.js';
import {
  configMismatch,
  type Founding,
  type MembershipMessage,
  membershipService,
  type Settings,
  type Standing,
} from './founding.js';
import { Rejoining } from './rejoining.js';

const HELLO_MS = 50;
const SERVING_HELLO_MS = 2000;

export class Membership implements JournalClient {
  readonly #context: LogNodeContext;
  readonly #settings: Settings;
  readonly #roles: readonly ReplicatedRole[];
  readonly #self: NodeId;
  readonly #ownIndex: number;
  /**
   * The standing last appended to the journal. `#standing` is the last one that is synced, and only that is sent to
   * peers.
   */
  #recorded: Standing | undefined;
  #standing: Standing | undefined;
  /** An answer counts only if it repeats this token, which shows that the answer is fresh. */
  #nonce: string;
  readonly #answers = new Map<NodeId, Standing>();
  /** For each peer, the nonce of the process to which this node granted the peer's latest generation. */
  readonly #grants = new Map<NodeId, string>();
  /** The phase that each peer reported in its last hello. */
  readonly #greetedIn = new Map<NodeId, Standing['phase']>();
  #foundersBirth: string | undefined;
  #rejoining: Rejoining | undefined;
  #stopGreeting: Cancel | undefined;

  constructor(context: LogNodeContext, settings: Settings, roles: readonly ReplicatedRole[]) {
    this.#context = context;
    this.#settings = settings;
    this.#roles = roles;
    this.#self = context.runtime.network.self;
    this.#ownIndex = context.logNodes.members.indexOf(this.#self);
    this.#nonce = context.runtime.random.token();
  }

  get founding(): Founding | undefined {
    return this.#recorded?.phase === 'blank' ? undefined : this.#recorded?.founding;
  }

  get waitingFor(): string | undefined {
    if (this.#context.serving) return undefined;
    if (this.#rejoining) return this.#rejoining.waitingFor;
    const standing = this.#standing;
    const { peers, logNodes } = this.#context;
    if (!standing || peers.length === 0) return 'its journal to be synced';
    if (standing.phase !== 'blank') return `a majority of the log nodes (${logNodes.members.join(', ')})`;
    if (standing.damaged) return `the other log nodes (${peers.join(', ')}), to rejoin after damage to its disk`;
    const missing = peers.filter((peer) => birthOf(this.#answers.get(peer)) === undefined);
    return `every log node to start, since a new cluster is founded by all of them${missing.length > 0 ? ` (missing: ${missing.join(', ')})` : ''}`;
  }

  replay(head: Head): void {
    if (head[0] === 'standing') this.#recorded = head[1] as Standing;
  }

  copyForward(): void {
    if (this.#recorded) this.#context.journal.append(['standing', this.#recorded]);
  }

  /** Call this after the journal's replay. `damaged` means that the node's earlier files were set aside. */
  start(damaged: boolean): void {
    const { runtime, retrier } = this.#context;
    const standing = this.#recorded ?? { phase: 'blank', birth: runtime.random.token(), damaged };
    this.#context.onClose(runtime.network.listen(membershipService, (from, message) => this.#receive(from, message)));
    this.#stopGreeting = retrier.repeat(() => this.#greet(), HELLO_MS);
    this.#become(standing);
  }

  #receive(from: NodeId, message: MembershipMessage): void {
    if (!this.#standing || !this.#context.peers.includes(from) || this.#context.journal.congested) return;
    if (message.type === 'hello') this.#onHello(from, message);
    else if (message.nonce === this.#nonce) this.#onAnswer(from, message);
  }

  #onHello(from: NodeId, { nonce, standing: theirs, claim }: MembershipMessage<'hello'>): void {
    const own = this.#recorded;
    if (own?.phase === 'blank' && theirs.phase === 'blank' && from === this.#context.logNodes.members[0]) {
      // The founder may have been wiped, and is about to hear that this node is empty. A new nonce stops a late answer
      // from before the wipe from drawing this node into the founding that had then begun.
      if (theirs.birth !== this.#foundersBirth) this.#nonce = this.#context.runtime.random.token();
      this.#foundersBirth = theirs.birth;
    }
    const granted =
      claim !== undefined && theirs.phase === 'joining' ? this.#grant(from, nonce, theirs, claim) : undefined;
    this.#context.journal.afterSync(() => {
      if (this.#standing) this.#send(from, { type: 'answer', nonce, standing: this.#standing, granted });
    });
    // Greet a peer that has just started or changed its phase, instead of waiting for the next periodic hello.
    if (!this.#context.serving && this.#greetedIn.get(from) !== theirs.phase) this.#greetOne(from);
    this.#greetedIn.set(from, theirs.phase);
  }

  /**
   * Records a peer's new generation. Returns `claim` if it is now recorded for the process with this nonce, 0 if that
   * generation is taken, and undefined if this node is no member of the peer's cluster.
   */
  #grant(peer: NodeId, peerNonce: string, { founding }: Standing<'joining'>, claim: number): number | undefined {
    const own = this.#recorded;
    if (own?.phase !== 'member' || own.founding.cluster !== founding.cluster) return undefined;
    const index = this.#context.logNodes.members.indexOf(peer);
    const recorded = own.generations[index] ?? 0;
    if (claim <= recorded) return claim === recorded && this.#grants.get(peer) === peerNonce ? claim : 0;
    this.#grants.set(peer, peerNonce);
    this.#context.runtime.logger.info({ peer, generation: claim }, 'a log node returns as a new generation');
    this.#become({ ...own, generations: own.generations.with(index, claim) });
    return claim;
  }

  #onAnswer(from: NodeId, { standing: theirs, granted }: MembershipMessage<'answer'>): void {
    this.#answers.set(from, theirs);
    const own = this.#standing;
    if (own !== this.#recorded) return;
    if (own?.phase === 'blank' && theirs.phase === 'member') this.#enter(own, theirs);
    else if (
      own?.phase === 'joining' &&
      theirs.phase === 'member' &&
      theirs.founding.cluster === own.founding.cluster
    ) {
      const stamp = { cluster: theirs.founding.cluster, generations: theirs.generations };
      if (this.#rejoining?.onAnswer(from, stamp, granted)) this.#greet();
    } else this.#review();
  }

  /** Joins a cluster that has been founded: as generation 0 if this disk took part in that, or else by rejoining. */
  #enter(own: Standing<'blank'>, { founding, generations }: Standing<'member'>): void {
    const error = configMismatch(founding, this.#context.logNodes.members, this.#settings);
    if (error) this.#context.runtime.halt(error);
    else if (founding.births[this.#ownIndex] === own.birth && generations[this.#ownIndex] === 0) {
      this.#become({ phase: 'member', founding, generations });
    } else this.#become({ phase: 'joining', founding });
  }

  #become(standing: Standing): void {
    const { journal } = this.#context;
    if (standing !== this.#recorded) journal.append(['standing', standing]);
    this.#recorded = standing;
    journal.afterSync(() => {
      const movedOn = standing.phase !== this.#standing?.phase;
      this.#standing = standing;
      if (standing.phase === 'member') {
        this.#context.stamp = { cluster: standing.founding.cluster, generations: standing.generations };
      } else if (standing.phase === 'joining') this.#rejoin(standing.founding);
      if (movedOn) this.#greet();
      this.#review();
    });
  }

  #rejoin(founding: Founding): void {
    const { logger, meter } = this.#context.runtime;
    logger.warn({}, 'this log node lost its data, and copies that of the others before it votes again');
    this.#rejoining = new Rejoining(this.#context, this.#roles, (generations) => {
      this.#rejoining = undefined;
      meter.count('log_node_rejoins');
      logger.info({ generation: generations[this.#ownIndex] }, 'this log node has rejoined');
      this.#become({ phase: 'member', founding, generations });
    });
  }

  /** Founds the cluster, or starts serving, if the answers so far allow it. */
  #review(): void {
    const own = this.#standing;
    if (own !== this.#recorded) return;
    if (own?.phase === 'blank' && this.#ownIndex === 0) this.#foundIfAllAreEmpty(own);
    else if (own?.phase === 'member') this.#serveIfConfirmed(own);
  }

  #foundIfAllAreEmpty(own: Standing<'blank'>): void {
    const { members } = this.#context.logNodes;
    const births = members.flatMap((node) => birthOf(node === this.#self ? own : this.#answers.get(node)) ?? []);
    if (births.length < members.length) return;
    const founding = { cluster: own.birth, members: [...members], births, settings: this.#settings };
    this.#become({ phase: 'member', founding, generations: members.map(() => 0) });
  }

  #serveIfConfirmed(own: Standing<'member'>): void {
    const { logNodes } = this.#context;
    const members = [...this.#answers.values()].filter((answer) => answer.phase === 'member');
    const sameCluster = members.filter(({ founding }) => founding.cluster === own.founding.cluster);
    const generation = own.generations[this.#ownIndex] ?? 0;
    if (sameCluster.some(({ generations }) => (generations[this.#ownIndex] ?? 0) > generation)) {
      this.#refuse('has been replaced by a newer generation of itself, so its data is out of date');
    } else if (members.length - sameCluster.length >= logNodes.majority) {
      this.#refuse(`holds the data of cluster ${own.founding.cluster}, and the other log nodes that of another`);
    } else if (!this.#context.serving && sameCluster.length + 1 >= logNodes.majority) {
      this.#stopGreeting?.();
      if (this.#context.peers.length > 0) this.#context.every(SERVING_HELLO_MS, () => this.#greet());
      logNodes.admit(this.#self, { cluster: own.founding.cluster, generations: own.generations });
      this.#context.serve();
    }
  }

  #refuse(reason: string): void {
    const { runtime } = this.#context;
    const remedy = `If it is the ${this.#self} that the configuration means, empty ${runtime.disk.describe('')} and start it again.`;
    runtime.halt(new SprintError('CONFIG', `Log node ${this.#self} ${reason}. ${remedy}`));
  }

  #greet(): void {
    for (const peer of this.#context.peers) this.#greetOne(peer);
  }

  #greetOne(peer: NodeId): void {
    const standing = this.#standing;
    if (standing) this.#send(peer, { type: 'hello', nonce: this.#nonce, standing, claim: this.#rejoining?.claim });
  }

  #send(to: NodeId, message: MembershipMessage): void {
    this.#context.runtime.network.send(to, membershipService, message);
  }
}

/** Returns the birth token of a disk that never held data, and undefined for any other. */
function birthOf(standing: Standing | undefined): string | undefined {
  return standing?.phase === 'blank' && !standing.damaged ? standing.birth : undefined;
}
