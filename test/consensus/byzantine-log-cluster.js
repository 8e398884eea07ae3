// The coordinated log service on the Byzantine engine, for the scenarios of the log service's contract.

import { ByzantineLog } from '#src/consensus/byzantine/byzantine-log.js';
import { ByzantineSubmitter } from '#src/consensus/byzantine/byzantine-submitter.js';
import { BYZANTINE_ACCEPTORS } from '#src/consensus/byzantine/mode-names.js';
import { CoordinatedLogService } from '#src/log-service/coordinated/coordinated-log-service.js';
import { FollowingCoordinator } from '#src/log-service/coordinated/following-coordinator.js';
import { LogCluster } from '../log-service/log-cluster.js';
import { acceptorsOf, keysOf, SOURCES } from './byzantine-cluster.js';

export class ByzantineLogCluster extends LogCluster {
  /** `maxValueBytes` is that of a lane. The number of acceptors is the mode's, whatever `members` says. */
  constructor(mode, { maxValueBytes = 7500, ...options } = {}) {
    super('coordinated', { ...options, members: [], dataNodes: [] });
    const { world, shards } = this;
    const acceptors = acceptorsOf(BYZANTINE_ACCEPTORS[mode]);
    // The scenarios expect a majority of `members` to complete a quorum, so they are shown three. Any others stay up.
    this.members = acceptors.slice(0, 3);
    const common = { mode, acceptors, submitters: SOURCES, maxInstanceBytes: maxValueBytes * acceptors.length };
    const started = new Set();
    const boot = (runtime) => {
      const { self } = runtime.network;
      const engine = { ...common, keys: keysOf(self), isNew: !started.has(self) };
      started.add(self);
      if (SOURCES.includes(self)) {
        const submitter = new ByzantineSubmitter(runtime, engine);
        return { service: new CoordinatedLogService(runtime, { shards, coordinators: acceptors, submitter }) };
      }
      const log = new ByzantineLog(runtime, engine);
      return { coordinator: new FollowingCoordinator(runtime, log, log, { shards }) };
    };
    for (const name of [...acceptors, ...SOURCES]) world.start(name, boot, { synchronous: true });
  }

  /** No node leads. This is the one that shard 0 first sends to. */
  get leader() {
    return 'log1';
  }
}
