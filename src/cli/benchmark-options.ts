// The options shared by the commands that put a load on a cluster: tpcc, microbench, compare and chaos.

import { MAX_GROUPS } from '../cluster/config/groups.js';
import { MULTICAST_SETTINGS, type MulticastSetting, multicastRefusal } from '../cluster/config/multicast.js';
import { byzantineRefusal } from '../cluster/config/rounds.js';
import { isByzantine } from '../consensus/byzantine/mode-names.js';
import { ROUNDS_MODES, type RoundsMode } from '../consensus/rounds/mode-names.js';
import { SprintError } from '../runtime/sprint-error.js';
import { wholeNumber } from './options.js';

const MAX_SECONDS = 86_400;

export function countOption(name: string, describe: string, min: number, max: number) {
  return { type: 'number', requiresArg: true, describe, coerce: wholeNumber(`--${name}`, min, max) } as const;
}

export function secondsOption(name: string, describe: string, fallback: number, min = 0.1) {
  const coerce = (value: number): number => {
    if (value >= min && value <= MAX_SECONDS) return value;
    throw new SprintError('MISUSE', `--${name} must be a number of seconds from ${min} to ${MAX_SECONDS}.`);
  };
  return { type: 'number', requiresArg: true, default: fallback, describe, coerce } as const;
}

export const clientsOption = countOption('clients', 'Clients, each with one transaction under way', 1, 10_000);

export const groupsOption = {
  ...countOption('groups', 'Log groups, each with log nodes of its own', 1, MAX_GROUPS),
  defaultDescription: '1',
};

export const seedOption = countOption('seed', 'Seeds the random choices', 0, 2 ** 31 - 1);

export const warehousesOption = countOption('warehouses', 'Warehouses, of about 75 MB each', 1, 1024);

export const terminationOption = {
  choices: ['coordinated', 'uncoordinated'],
  requiresArg: true,
  describe: 'Whether votes pass through a coordinator',
  defaultDescription: 'coordinated',
} as const;

export const consensusOption = {
  choices: ['paxos', 'etcd'],
  requiresArg: true,
  describe: 'What keeps the log: the log nodes, or three etcd members that are started beside them',
  defaultDescription: 'paxos',
} as const;

export const roundsOption = {
  type: 'string',
  choices: ROUNDS_MODES,
  requiresArg: true,
  describe: 'How the log agrees',
  defaultDescription: 'classic',
  coerce: (mode: RoundsMode): RoundsMode => {
    if (isByzantine(mode)) throw new SprintError('MISUSE', `--rounds: ${byzantineRefusal(mode)}.`);
    return mode;
  },
} as const;

export const multicastOption = {
  type: 'string',
  choices: MULTICAST_SETTINGS,
  requiresArg: true,
  describe: 'What orders the calls of callAll, so that they queue and do not abort each other',
  defaultDescription: 'none',
  coerce: (protocol: MulticastSetting): MulticastSetting => {
    const refusal = multicastRefusal(protocol);
    if (refusal) throw new SprintError('MISUSE', `--multicast: ${refusal}.`);
    return protocol;
  },
} as const;

export const styleOption = {
  choices: ['procedures', 'sql'],
  requiresArg: true,
  describe: 'One call for each warehouse of a transaction, or statement by statement',
  defaultDescription: 'procedures',
} as const;

export const dashboardOption = {
  type: 'boolean',
  default: false,
  describe: 'Serve a live page of the cluster meanwhile',
} as const;
