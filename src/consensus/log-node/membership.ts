// Decides when a log node may vote. An empty disk may be new or may have been wiped, so:
//   - The first member by name founds the cluster, once every member reports a disk that never held anything.
//   - A node whose disk took part in that founding is generation 0, even if it crashed before it heard.
//   - Any other empty or damaged node rejoins as a new generation.
// After every start, a majority must confirm that it is of the same cluster and has not been replaced.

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
  /** What was last appended to the journal, and what is known to be synced. Only the latter is told. */
  #recorded: Standing | undefined;
  #standing: Standing | undefined;
  /** Answers count only if they repeat it, which shows that they are fresh. */
  #nonce: string;
  readonly #answers = new Map<NodeId, Standing>();
  /** The life of each peer, by its nonce, to which its latest generation was granted. */
  readonly #grants = new Map<NodeId, string>();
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

  /** After the journal's replay. `damaged`: earlier files were set aside. */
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
      // The founder was wiped, and is about to hear that this node is empty. A late answer from its former
      // life must not now draw this node into the founding that it had begun.
      if (theirs.birth !== this.#foundersBirth) this.#nonce = this.#context.runtime.random.token();
      this.#foundersBirth = theirs.birth;
    }
    const granted =
      claim !== undefined && theirs.phase === 'joining' ? this.#grant(from, nonce, theirs, claim) : undefined;
    this.#context.journal.afterSync(() => {
      if (this.#standing) this.#send(from, { type: 'answer', nonce, standing: this.#standing, granted });
    });
    // A peer that has just started, or has moved on, need not wait for the next repetition.
    if (!this.#context.serving && this.#greetedIn.get(from) !== theirs.phase) this.#greetOne(from);
    this.#greetedIn.set(from, theirs.phase);
  }

  /** Gives the claim if it is now on record for this life of the peer, or else 0. */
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

  /** Acts on the answers so far. */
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

/** The token of a disk that never held anything. */
function birthOf(standing: Standing | undefined): string | undefined {
  return standing?.phase === 'blank' && !standing.damaged ? standing.birth : undefined;
}
