// Runs a whole database inside the application's process: one node that has every role, and a client that reaches it
// through an in-process network.

import { MAX_SHARDS } from '../../log-service/limits.js';
import type { Procedures } from '../../protocol/procedure.js';
import type { NodeId } from '../../runtime/network.js';
import { LocalNetwork } from '../../runtime/process/local-network.js';
import { PortRelay } from '../../runtime/process/port-network.js';
import { createProcessRuntime } from '../../runtime/process/process-runtime.js';
import { RealClock } from '../../runtime/process/real-clock.js';
import { realRandom } from '../../runtime/process/real-random.js';
import { silentLogger, silentMeter } from '../../runtime/process/silence.js';
import { WorkQueue } from '../../runtime/process/work-queue.js';
import { clientName } from '../../runtime/sockets/handshake.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { sleep } from '../../runtime/timers.js';
import { DEFAULT_CHECKPOINT_BYTES, DEFAULT_MAX_PROPOSAL_BYTES } from '../config/schema.js';
import { NodeFolder } from '../node/node-folder.js';
import { WorkerReadThread } from '../node/read-thread.js';
import { type Roles, startRoles } from '../node/roles.js';
import type { Topology } from '../topology.js';
import { type ClusterConnection, FailureSignal } from './connection.js';

const NODE = 'embedded';

export interface EmbeddedOptions {
  /** Defaults to the number that the folder was created with, or 1 for a new folder. */
  readonly shards?: number | undefined;
  readonly standbys?: number | undefined;
  readonly checkpointBytes?: number | undefined;
  readonly procedures: Procedures;
  readonly clientName?: string;
}

/** Resolves once the node is ready. */
export async function startEmbedded(location: string, options: EmbeddedOptions): Promise<ClusterConnection> {
  const { shards, standbys = 0 } = options;
  if (shards !== undefined && !(Number.isInteger(shards) && shards >= 1 && shards <= MAX_SHARDS)) {
    throw new SprintError('CONFIG', `"shards" must be a whole number from 1 to ${MAX_SHARDS}, not ${String(shards)}.`);
  }
  if (standbys !== 0 && standbys !== 1) {
    throw new SprintError('CONFIG', `"standbys" must be 0 or 1 in an embedded database, not ${String(standbys)}.`);
  }
  const folder = location === ':memory:' ? undefined : new NodeFolder(location);
  const topology: Topology = {
    termination: 'coordinated',
    shards: shards ?? folder?.shards ?? 1,
    standbys,
    acceptors: [NODE],
    coordinators: [NODE],
    dataNodes: [NODE],
    maxProposalBytes: DEFAULT_MAX_PROPOSAL_BYTES,
    checkpointBytes: options.checkpointBytes ?? DEFAULT_CHECKPOINT_BYTES,
  };

  const failure = new FailureSignal();
  let halted: SprintError | undefined;
  // A bug in SprintDB halts the database, but leaves the application running.
  const queue = new WorkQueue({ eager: true, onError: (error) => node.halt(error as Error) });
  const members = new Map<NodeId, LocalNetwork>();
  const nodeClock = new RealClock(queue, { keepAlive: false, mayBlock: true });
  const readThread = new WorkerReadThread(nodeClock);
  const node = createProcessRuntime({
    clock: nodeClock,
    network: new LocalNetwork(NODE, queue, members),
    logger: silentLogger,
    meter: silentMeter,
    diskFolder: folder?.store,
    scratchFolder: folder?.scratch,
    onHalt: (cause) => {
      halted = explainHalt(cause);
      failure.raise(halted);
    },
  });
  const clock = new RealClock(queue);
  const network = new LocalNetwork(clientName(realRandom.token(), options.clientName), queue, members);
  let roles: Roles | undefined;
  let isOpen = false;
  let closing: Promise<void> | undefined;

  async function close(): Promise<void> {
    clock.stop();
    try {
      // Wait for a checkpoint that is due. Otherwise a program that runs only briefly would never finish one, and each
      // run would make the log longer.
      while (isOpen && !halted && roles && (roles.backlog !== 'none' || roles.isCompacting)) await sleep(1);
      roles?.close();
    } finally {
      await Promise.all([node.close(), readThread.close()]);
      network.close();
      folder?.release();
    }
  }

  try {
    folder?.initializeOrCheck(NODE, topology);
    roles = startRoles(node, topology, { procedures: options.procedures, readThread, soleNode: true });
    // Each poll visits every shard, so poll less often when there are many.
    const pollMs = Math.ceil(topology.shards / 32);
    // A very long log is checkpointed before the database opens, because some programs exit without closing it.
    while (!halted && (roles.waitingFor() !== undefined || roles.backlog === 'crowded')) await sleep(pollMs);
    if (halted) throw halted;
    isOpen = true;
  } catch (error) {
    await close();
    throw error;
  }
  return {
    runtime: { clock, random: realRandom, network },
    topology,
    onFailure: (listener) => failure.listen(listener),
    admitThread: (name, port) => void new PortRelay(name, queue, members, port),
    close: () => (closing ??= close()),
  };
}

function explainHalt(cause: Error): SprintError {
  if (cause instanceof SprintError) return cause;
  const message = `The database has stopped: ${cause.message}. Mend the cause, then close it and open it again.`;
  return new SprintError('UNAVAILABLE', message, { cause });
}
