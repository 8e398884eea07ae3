// Builds and connects the components for every role that the topology gives one node: acceptor, coordinator and data.
// Real, embedded and simulated nodes all start here, and differ only in the runtime that they pass in.

import type { Archive } from '../../consensus/archive/archive.js';
import { GroupedArchive } from '../../consensus/archive/grouped-archive.js';
import { QuorumArchive } from '../../consensus/archive/quorum-archive.js';
import type { LogFollower, Submitter } from '../../consensus/broadcast.js';
import type { Consensus, LeaderOracle } from '../../consensus/consensus.js';
import { runtimesOfGroups } from '../../consensus/group-runtimes.js';
import { LeaderElection } from '../../consensus/leader-election.js';
import { type GroupPlace, placeOf } from '../../consensus/log-groups.js';
import { LogNode } from '../../consensus/log-node.js';
import { Paxos } from '../../consensus/paxos/paxos.js';
import { RoundsMember } from '../../consensus/rounds/member.js';
import type { RoundsOptions } from '../../consensus/rounds/plan/plan.js';
import { RoundsSubmitter } from '../../consensus/rounds/submitter.js';
import { CoordinatedLogService } from '../../log-service/coordinated/coordinated-log-service.js';
import { Coordinator } from '../../log-service/coordinated/coordinator.js';
import { FollowingCoordinator } from '../../log-service/coordinated/following-coordinator.js';
import { LOG_NAME } from '../../log-service/coordinated/records.js';
import { GroupedLogService } from '../../log-service/grouped-log-service.js';
import type { LogService } from '../../log-service/log-service.js';
import { Throttle } from '../../log-service/throttle.js';
import { UncoordinatedLogService } from '../../log-service/uncoordinated/uncoordinated-log-service.js';
import { MulticastReceiver } from '../../multicast/endpoint/receiver.js';
import { MulticastHost } from '../../multicast/host/host.js';
import type { ProcedureCode } from '../../procedures/versions.js';
import type { Inspector } from '../../resource-manager/inspection/inspector.js';
import { BackupWatch } from '../../resource-manager/recovery/backup-watch.js';
import { shardOfCheckpoint } from '../../resource-manager/recovery/checkpoint-label.js';
import { type Backlog, Checkpointer, type CheckpointerOptions } from '../../resource-manager/recovery/checkpointer.js';
import { CutMaker } from '../../resource-manager/snapshots/cut-maker.js';
import { FeedServer } from '../../resource-manager/snapshots/feed-server.js';
import type { ReadThread } from '../../resource-manager/snapshots/read-replicas.js';
import { SnapshotServer } from '../../resource-manager/snapshots/snapshot-server.js';
import { StandbyReads } from '../../resource-manager/snapshots/standby-reads.js';
import { invariant } from '../../runtime/invariant.js';
import type { NodeId } from '../../runtime/network.js';
import type { Runtime } from '../../runtime/runtime.js';
import { DirectoryServer } from '../supervisor/directory-server.js';
import { Reporter } from '../supervisor/reporter.js';
import { allCoordinators, groupsOf, multicastOf, type Topology } from '../topology.js';
import { DataNode } from './data-node.js';

/** An external system that keeps the log instead of the acceptors. Log nodes then store only the checkpoints. */
export interface ConsensusEngine {
  readonly name: string;
  /** Present only on coordinator nodes, since no other node reads or writes the log directly. */
  open?(runtime: Runtime, archive: Archive): Consensus;
  /** An engine without a single proposer has both of these: the first on coordinators, and the second on data nodes. */
  follower?(runtime: Runtime): LogFollower;
  submitter?(runtime: Runtime): Submitter;
}

export interface RoleOptions extends ProcedureCode {
  readonly engine?: ConsensusEngine | undefined;
  /** With uncoordinated termination: how many instances of a shard's pool may be open at once. */
  readonly window?: number | undefined;
  /** The thread for snapshot reads. A data node without one serves none. */
  readonly readThread?: ReadThread;
  /** No other node exists or can ever join, as in an embedded database. */
  readonly soleNode?: boolean;
}

/** How long a leader that steps down waits for a successor. If none appears by then, there is no other candidate. */
const SUCCESSOR_WAIT_MS = 1000;

export function startRoles(runtime: Runtime, topology: Topology, options: RoleOptions): Roles {
  return new Roles(runtime, topology, options);
}

export class Roles {
  readonly #runtime: Runtime;
  readonly #topology: Topology;
  /** In the order in which they were started. They are closed in reverse. */
  readonly #parts: { close(): void }[] = [];
  readonly #logNode: LogNode | undefined;
  readonly #consensus: Consensus;
  readonly #oracle: LeaderOracle | undefined;
  readonly #dataNode: DataNode | undefined;
  #follower: LogFollower | undefined;
  #coordinator: Coordinator | undefined;
  #checkpointer: Checkpointer | undefined;

  constructor(runtime: Runtime, topology: Topology, options: RoleOptions) {
    const { self } = runtime.network;
    const { termination, shards, maxProposalBytes } = topology;
    const place = placeOf(self, topology.groups);
    const group = place?.group ?? 0;
    const { acceptors, coordinators } = groupsOf(topology)[group] ?? topology;
    const { engine, readThread: thread } = options;
    const isOwnStandby = options.soleNode === true && topology.standbys > 0;
    this.#runtime = runtime;
    this.#topology = topology;
    if (acceptors.includes(self)) {
      const settings = { shards, termination, 'consensus.engine': engine?.name ?? 'paxos', ...place };
      // A node that is the whole cluster needs no separate check of its checkpoints: it loads them all before it is
      // ready.
      const checksArchive = [...acceptors, ...topology.dataNodes].some((node) => node !== self);
      this.#logNode = this.#own(
        new LogNode(runtime, { members: acceptors, acceptor: !engine, settings, checksArchive }),
      );
    }
    const runtimes = runtimesOfGroups(runtime, groupsOf(topology));
    const archives = groupsOf(topology).map(
      ({ acceptors: members }, each) => new QuorumArchive(runtimes[each] ?? runtime, { members }),
    );
    const archive = this.#own(joined<Archive>(archives, (all) => new GroupedArchive(all, shardOfCheckpoint)));
    this.#consensus = this.#own(
      engine?.open?.(runtime, archive) ?? new Paxos(runtime, { acceptors, maxValueBytes: maxProposalBytes }),
    );
    const logServices = runtimes.map((ofGroup, each) => this.#openLogService(ofGroup, each, options));
    const logService = this.#own(joined<LogService>(logServices, (all) => new GroupedLogService(all)));
    if (coordinators.includes(self)) {
      const oracle = this.#own(new LeaderElection(runtime, coordinators));
      this.#oracle = oracle;
      if (place)
        this.#parts.push({ close: runtime.meter.gauge('log_group_leader', () => Number(this.leads), `${group}`) });
      if (termination === 'coordinated') this.#startCoordinator(oracle, coordinators, engine);
      this.#hostMulticast(oracle);
      const directory = this.#own(
        new DirectoryServer(runtime, topology, oracle, {
          isOwnStandby,
          maySupervise: group === 0,
          fallback: () => this.fallback,
        }),
      );
      this.#checkpointWhileLeading(oracle, {
        shards,
        checkpointBytes: topology.checkpointBytes,
        place,
        archive,
        logService: logServices[group] ?? logService,
        cluster: directory,
        backups: this.#own(new BackupWatch(runtime)),
      });
      if (group === 0) {
        this.#own(new FeedServer(runtime, { archive, logService }));
        this.#own(new CutMaker(runtime, (shard) => directory.serverOf(shard)));
        this.#own(new SnapshotServer(runtime, { shards, archive, logService }));
      }
    }
    if (topology.dataNodes.includes(self)) {
      const ordering = multicastOf(topology);
      const multicast = ordering && this.#own(new MulticastReceiver(runtime, ordering));
      const dataNode = this.#own(new DataNode(runtime, topology, { archive, logService, code: options, multicast }));
      const standbys = () => dataNode.standbys(isOwnStandby);
      this.#dataNode = dataNode;
      this.#dataNode.inspector.snapshots =
        thread && this.#own(new StandbyReads(runtime, { thread, standbys, isEager: isOwnStandby }));
    } else {
      this.#own(new Reporter(runtime, allCoordinators(topology), () => ({ hosting: 'none', shards: [] })));
    }
  }

  /** The identity of the cluster that this node's log belongs to, once the cluster is founded. */
  get identity(): string | undefined {
    return this.#logNode?.identity;
  }

  /** Present on a data node. */
  get inspector(): Inspector | undefined {
    return this.#dataNode?.inspector;
  }

  get canVote(): boolean {
    return this.#logNode !== undefined && this.#logNode.waitingFor === undefined;
  }

  /** Why the log has fallen back to classic rounds, if it has. Only a coordinator knows. */
  get fallback(): string | undefined {
    return this.#follower?.fallback;
  }

  /** Whether this node believes that it leads its log group. */
  get leads(): boolean {
    return this.#oracle?.leader === this.#runtime.network.self;
  }

  get groupWaitingFor(): string | undefined {
    return this.#coordinator?.waitingFor;
  }

  get canHost(): boolean {
    return this.#dataNode?.canHost === true;
  }

  get hasOtherCode(): boolean {
    return this.#dataNode?.hasOtherCode === true;
  }

  /** Describes what the node is waiting for. Undefined when it is ready. */
  waitingFor(): string | undefined {
    const waits = [
      this.#logNode?.waitingFor ?? this.#logNode?.archiveWaitingFor,
      this.#oracle && this.#oracle.leader === undefined ? 'a leader to be elected' : undefined,
      this.#follower?.isReady === false ? 'its copy of the ledger to catch up with the log' : undefined,
      this.groupWaitingFor,
      this.#consensus.trouble,
      ...(this.#dataNode?.waitingFor ?? []),
    ];
    return waits.filter((wait) => wait !== undefined).join('; ') || undefined;
  }

  /** How much of the log that this node found when it became leader still awaits a checkpoint. */
  get backlog(): Backlog {
    return this.#checkpointer?.backlog ?? 'none';
  }

  /** Whether the node's journal is about to free some disk space. */
  get isCompacting(): boolean {
    return this.#logNode?.isCompacting === true;
  }

  /**
   * Prepares a planned stop: passes the node's shards, and then its leadership, to other nodes if any can take them.
   */
  handOver(done: () => void): void {
    if (this.#dataNode) this.#dataNode.handOver(() => this.#stepDown(done));
    else this.#stepDown(done);
  }

  close(): void {
    for (const part of this.#parts.splice(0).reverse()) part.close();
  }

  #own<Part extends { close(): void }>(part: Part): Part {
    this.#parts.push(part);
    return part;
  }

  /** The settings of planned rounds, unless the log's rounds are classic. */
  get #rounds(): RoundsOptions | undefined {
    const { rounds: mode = 'classic', coordinators, sites } = this.#topology;
    return mode === 'classic' ? undefined : { log: LOG_NAME, mode, coordinators, sites };
  }

  #startCoordinator(oracle: LeaderOracle, coordinators: readonly NodeId[], engine: ConsensusEngine | undefined): void {
    const [runtime, consensus, rounds] = [this.#runtime, this.#consensus, this.#rounds];
    this.#follower = engine?.follower?.(runtime);
    if (rounds && !this.#follower) {
      invariant(consensus instanceof Paxos, 'planned rounds are configured only with acceptors');
      this.#follower = new RoundsMember(runtime, consensus, oracle, { ...rounds, canVote: () => this.canVote });
    }
    if (this.#follower)
      this.#own(new FollowingCoordinator(runtime, consensus, this.#own(this.#follower), this.#topology));
    else
      this.#coordinator = this.#own(new Coordinator(runtime, consensus, oracle, { ...this.#topology, coordinators }));
  }

  #hostMulticast(oracle: LeaderOracle): void {
    const options = multicastOf(this.#topology);
    if (options) this.#own(new MulticastHost(this.#runtime, this.#consensus, oracle, options));
  }

  #startSubmitter(engine: ConsensusEngine | undefined): Submitter | undefined {
    const [runtime, rounds] = [this.#runtime, this.#rounds];
    const { dataNodes, maxProposalBytes } = this.#topology;
    if (!dataNodes.includes(runtime.network.self)) return undefined;
    const submitter =
      engine?.submitter?.(runtime) ?? (rounds && new RoundsSubmitter(runtime, maxProposalBytes, rounds));
    return submitter && this.#own(submitter);
  }

  #openLogService(runtime: Runtime, group: number, { window, soleNode, engine }: RoleOptions): LogService {
    const { termination, shards, groups } = this.#topology;
    const { coordinators } = groups?.[group] ?? this.#topology;
    const place: GroupPlace | undefined = groups && { group, groups: groups.length };
    const throttle = this.#own(new Throttle(runtime));
    if (termination === 'coordinated') {
      const submitter = this.#startSubmitter(engine);
      return new CoordinatedLogService(runtime, { shards, coordinators, place, throttle, soleNode, submitter });
    }
    invariant(this.#consensus instanceof Paxos, 'uncoordinated termination is configured only with acceptors');
    return new UncoordinatedLogService(runtime, this.#consensus, { shards, window, throttle });
  }

  #checkpointWhileLeading(oracle: LeaderOracle, options: CheckpointerOptions): void {
    const stop = (): void => {
      this.#checkpointer?.close();
      this.#checkpointer = undefined;
    };
    const follow = (): void => {
      if (oracle.leader !== this.#runtime.network.self) stop();
      else this.#checkpointer ??= new Checkpointer(this.#runtime, options);
    };
    this.#parts.push({ close: stop }, { close: oracle.onChange(follow) });
    follow();
  }

  #stepDown(done: () => void): void {
    const { clock, network } = this.#runtime;
    const oracle = this.#oracle;
    const hasRivals = groupsOf(this.#topology).some(
      ({ coordinators }) => coordinators.length > 1 && coordinators.includes(network.self),
    );
    const mustWait = this.leads && hasRivals;
    const finish = (): void => {
      stopWaiting();
      done();
    };
    const cancelTimer = clock.after(mustWait ? SUCCESSOR_WAIT_MS : 0, finish);
    const cancelListener = oracle?.onChange((leader) => {
      if (leader !== undefined && leader !== network.self) finish();
    });
    const stopWaiting = (): void => {
      cancelTimer();
      cancelListener?.();
    };
    this.#parts.push({ close: stopWaiting });
    oracle?.abdicate();
  }
}

/** Makes one client of those of all log groups. A single group's client is used as it is. */
function joined<Client>(clients: readonly Client[], join: (clients: readonly Client[]) => Client): Client {
  const [only] = clients;
  return only !== undefined && clients.length === 1 ? only : join(clients);
}
