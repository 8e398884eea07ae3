// What a seed is made of: a cluster, a network, a workload and faults. Each seed leaves out some kinds
// of call and fault altogether, since a bug that needs three of one kind hides in a mix of everything.

import { names } from '../support/simulated-cluster.js';
import { REFERENCES } from './races.js';

const CALLS = {
  statement: 5,
  conditional: 2,
  batch: 3,
  procedure: 3,
  procedures: 2.5,
  callAll: 5,
  lastCall: 4,
  transaction: 4,
  reader: 1.5,
  snapshot: 3,
  report: 1.5,
  manual: 1,
  ddl: 0.25,
};

/** The lists of one table come together. Each table costs a seed its DDL on every copy of every shard. */
const TABLES = [
  { entry: 3 },
  { element: 2, elementBelow: 2 },
  { cell: 3, cellBeside: 3, cellBelow: 2 },
  { shared: 0.7 },
  { plain: 0.7, plainBeside: 0.5 },
];

const FAULTS = {
  crash: 5,
  shutdown: 1.5,
  blackout: 1.5,
  pause: 2,
  partition: 3,
  zombie: 2,
  suspicion: 4,
  delay: 3,
  lateVotes: 4,
  reset: 1,
  storm: 1.5,
  wipe: 2,
  damage: 0.7,
  replacement: 2,
  disk: 1,
  move: 2,
  clientCrash: 2,
  clockJump: 0.3,
};

/** Keeps the first and about two thirds of the others, and varies their weights. */
function someOf(random, weights) {
  const kept = Object.entries(weights).filter((_, index) => index === 0 || random.chance(0.65));
  return Object.fromEntries(kept.map(([name, weight]) => [name, weight * random.between(0.3, 2)]));
}

/** Overrides under which every call is one of races.js. */
export function racesOnly(races) {
  return {
    races,
    calls: { race: 1 },
    shards: 3,
    tables: { list: 1 },
    patientClients: 3,
    episodes: 2,
    atCheckpoints: 0,
  };
}

/** Overrides under which snapshots often meet transactions that span shards. */
export const SNAPSHOTS_MOSTLY = {
  shards: 3,
  ids: [1, 2, 3, 4],
  standbys: 1,
  races: undefined,
  calls: { statement: 2, batch: 4, callAll: 4, lastCall: 1, snapshot: 4, report: 2 },
  patientClients: 3,
};

function racesOf(random) {
  const subjects = { names: random.between(0, 1), teams: random.between(0, 1) };
  return { reference: random.pick(REFERENCES), teamKey: random.pick(['id', 'id', 'region']), subjects };
}

export function mixOf(random) {
  const races = random.chance(0.25) ? racesOf(random) : undefined;
  const logNodes = Number(random.weighted({ 3: 12, 5: 1 }));
  const shards = Number(random.weighted({ 1: 1, 2: 6, 3: 3 }));
  const checkpointBytes = random.pick([2000, 8000, 8000, 2 ** 26]);
  return {
    shards,
    logNodes,
    dataNodes: random.integer(2, 3),
    combined: random.chance(0.15),
    standbys: random.pick([0, 0, 1]),
    maxProposalBytes: random.pick([1024, 1024, 7500]),
    checkpointBytes,
    window: random.pick([8, 16, 16, 64]),

    delayMs: random.pick([1, [0.1, 1], [0.1, 1], [0.5, 6]]),
    syncMs: random.pick([0.1, [0.1, 2], [2, 10]]),
    loss: random.pick([0, 0, 0.002, 0.02]),
    duplication: random.pick([0, 0.03]),
    reordering: random.pick([0, 0.01, 0.1]),
    lateMs: random.pick([3, 30, 300]),
    skewMs: random.pick([0, [-5000, 5000]]),
    validate: random.chance(0.1),

    ids: Array.from({ length: random.integer(shards, 2 * shards + 1) }, (_, index) => index + 1),
    tables: Object.assign({ list: 2 }, ...random.sample(TABLES, random.integer(1, 2))),
    calls: {
      ...someOf(random, CALLS),
      ...(races ? { race: 40 } : random.chance(0.2) && { deploy: 15 }),
      ...(random.chance(0.25) && { reshard: 6 }),
    },
    races,
    paddingBytes: random.pick([0, 500, 3000, 3000]),
    patientClients: random.integer(1, 2),
    hastyClients: 1,

    faults: someOf(random, FAULTS),
    episodes: random.integer(2, 5),
    atCheckpoints: checkpointBytes === 2000 ? 0.5 : 0,
    burst: 4,
  };
}

/**
 * What a seed adds to its mix if the log's rounds are of another mode than classic. `random` must be a stream of its
 * own, so that the rest of the seed is the same in every mode.
 */
export function roundsMixOf(random, rounds, { dataNodes, faults }) {
  const logNodes = random.chance(0.25) ? 5 : 3;
  const extraCoordinators = random.pick(rounds === 'groups' ? [0, 1, 2, 3] : [0, 0, 0, 0, 1, 2]);
  const coordinators = [...names('log', logNodes), ...names('coordinator', extraCoordinators)];
  return {
    rounds,
    logNodes,
    extraCoordinators,
    sites: sitesOf(random, coordinators, names('data', dataNodes)),
    faults: random.chance(0.3) ? { ...faults, wipe: 5, damage: 1.5, replacement: 4 } : faults,
  };
}

/** One to three sites. Often the first has three coordinators, which is what it takes to spare one of them. */
export function sitesOf(random, coordinators, others) {
  const sites = ['a', 'b', 'c'].slice(0, random.pick([1, 2, 2, 3, 3]));
  const together = coordinators.length > 3 ? random.pick([1, 3, 3]) : 1;
  const siteAt = (at) => sites[Math.floor(at / together) % sites.length];
  return Object.fromEntries([
    ...random.sample(coordinators, coordinators.length).map((node, at) => [node, siteAt(at)]),
    ...others.map((node) => [node, random.pick(sites)]),
  ]);
}

/** What a seed adds to its mix if there are several log groups. As for rounds, `random` must be a stream of its own. */
export function groupsMixOf(random, groups, { faults }) {
  const shards = groups + random.pick([0, 0, 1, 2]);
  const ids = Array.from({ length: random.integer(shards, 2 * shards) }, (_, index) => index + 1);
  return { groups, logNodes: 3, shards, ids, faults: { ...faults, lateGroups: random.between(0, 8) } };
}

/** What a seed adds to its mix if the cluster has a multicast. `random` must be a stream of its own. */
export function multicastMixOf(random, multicast, { calls }) {
  return { multicast, calls: { ...calls, callAll: random.pick([5, 20, 60]) } };
}
