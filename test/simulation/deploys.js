// Deploys of ever newer procedures, and transactions that ask several shards which version they run. A node that restarts
// may find files that are too new or too old, as after a copy that was never deployed or that missed the node.

import { ProcedureVersions } from '#src/procedures/versions.js';
import { procedure } from '#src/protocol/procedure.js';
import { Violation } from './checker.js';

const LOAD_MS = [0, 300];
const EXCUSES = ['CANCELLED', 'CONFIG', 'CONFLICT', 'OUTCOME_UNKNOWN', 'TIMEOUT', 'UNAVAILABLE'];

// The key function changes too, so a client with an older version sends its calls to the wrong shards.
const stampOf = (number) => procedure({ key: (id) => id + number, run: () => number });

/** Overrides under which most calls are those of this file. */
export const DEPLOYS_MOSTLY = { calls: { deploy: 10, callAll: 2, transaction: 2, ddl: 0.5 }, races: undefined };

export class Deploys {
  /** The options for the `SimulatedCluster`. */
  code;
  #random;
  #ids;
  #newest = 0;
  /** The version in the files of each process that does not have the newest. */
  #outdated = new Map();
  /** The highest version that a deploy or a committed transaction has shown to be in force. */
  #floor = 0;
  #isUsed = false;

  constructor(random, { ids }, others) {
    this.#random = random;
    this.#ids = ids;
    const loaderFor =
      ({ clock, network }) =>
      (isUntried, done) => {
        if (isUntried) this.#outdated.delete(network.self);
        const number = this.#outdated.get(network.self) ?? this.#newest;
        const procedures = new Map(Object.entries({ ...others, stamp: stampOf(number) }));
        clock.after(random.between(...LOAD_MS), () => done({ version: `${number}`, procedures }));
      };
    this.code = { procedures: { ...others, stamp: stampOf(0) }, loaderFor };
  }

  /** Whether the error is the refusal of a node that lacks the deployed version. */
  static excuses({ code, message }) {
    return code === 'UNAVAILABLE' && /has version \d+ of the procedures, but/.test(message);
  }

  call(call, workload, cluster) {
    return this.#random.chance(0.15) ? this.#deploy(call, cluster) : this.#stamp(call, workload, cluster.world);
  }

  /** Brings every node to the newest version. Call it when the faults are repaired. */
  async close(db) {
    if (!this.#isUsed) return;
    this.#floor = Number((await db.deploy()).version);
    if (this.#floor !== this.#newest) throw new Violation('deploys', `the last deploy gave version ${this.#floor}`);
  }

  /** Call it after `close`, and a restart of every node. */
  async check(db) {
    if (this.#isUsed) this.#judge('the last call', this.#floor, await db.callAll(this.#ids.map((id) => ['stamp', id])));
  }

  async #deploy({ db, options }, { topology, world }) {
    const missed = this.#random.pick(topology.dataNodes);
    if (!this.#outdated.has(missed)) this.#outdated.set(missed, this.#newest);
    const copied = ++this.#newest;
    this.#isUsed = true;
    try {
      const version = Number((await db.deploy({ ...options, skipDown: this.#random.chance(0.7) })).version);
      if (version < copied) throw new Violation('deploys', `version ${version} was deployed in place of ${copied}`);
      this.#floor = Math.max(this.#floor, version);
      world.count('deploys');
    } catch (error) {
      if (!EXCUSES.includes(error.code)) throw error;
    }
  }

  async #stamp({ db, client, options, label }, workload, world) {
    const floor = this.#floor;
    const ids = this.#random.sample(this.#ids, 3);
    const oneByOne = async (tx) => {
      const stamps = [];
      for (const id of ids) {
        stamps.push(await tx.call('stamp', id));
        await workload.think(client, 100);
      }
      return stamps;
    };
    const ways = [
      async () => [await db.call('stamp', ids[0], options)],
      () =>
        db.callAll(
          ids.map((id) => ['stamp', id]),
          options,
        ),
      () => db.transaction(oneByOne, options),
    ];
    try {
      this.#judge(label, floor, await this.#random.pick(ways)());
      if (floor > 0) world.count('stamps after a deploy');
    } catch (error) {
      if (error.code !== 'OUTCOME_UNKNOWN') throw error;
    }
  }

  #judge(label, floor, stamps) {
    if (new Set(stamps).size > 1) throw new Violation('deploys', `${label} mixed the versions ${stamps}`);
    if (stamps[0] < floor) throw new Violation('deploys', `${label} ran version ${stamps[0]} after ${floor}`);
    this.#floor = Math.max(this.#floor, stamps[0]);
  }
}

const prepared = new WeakMap();

export const DEPLOY_BUGS = {
  'switch-procedures-on-loading': {
    patches: [
      [
        ProcedureVersions.prototype,
        'prepare',
        function (original, done) {
          original((loaded) => prepared.set(this, loaded) && done(loaded));
        },
      ],
      [
        ProcedureVersions.prototype,
        'of',
        function (original, deployment) {
          return original(prepared.get(this) ?? deployment);
        },
      ],
    ],
    mix: DEPLOYS_MOSTLY,
  },
  'serve-other-procedures': {
    patches: [
      [ProcedureVersions.prototype, 'of', (original, deployment) => original(deployment) ?? original(undefined)],
    ],
    mix: DEPLOYS_MOSTLY,
  },
};
