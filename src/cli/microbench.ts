import { BYZANTINE_MODES } from '../consensus/byzantine/mode-names.js';
import { MULTICAST_PROTOCOLS } from '../multicast/multicast.js';
import { SprintError } from '../runtime/sprint-error.js';
import {
  clientsOption,
  consensusOption,
  countOption,
  groupsOption,
  roundsOption,
  secondsOption,
  terminationOption,
} from './benchmark-options.js';
import { command, jsonOption } from './options.js';
import { report } from './output.js';

const MAX_SHARDS = 64;

/** This command takes the Byzantine modes too, which the shared option refuses. */
const { coerce: _, ...unchecked } = roundsOption;
const anyRoundsOption = { ...unchecked, choices: [...unchecked.choices, ...BYZANTINE_MODES] };

const ofMulticast = { group: 'A multicast by itself:' } as const;
const multicastOptions = {
  multicast: {
    ...ofMulticast,
    choices: MULTICAST_PROTOCOLS,
    requiresArg: true,
    describe: 'Measure this protocol and no writes. Each group has one shard',
    conflicts: ['shards', 'termination', 'consensus', 'rounds'],
  },
  cross: {
    ...ofMulticast,
    ...countOption('cross', 'The percentage of messages that go to --participants groups, and not to one', 0, 100),
    defaultDescription: '100',
  },
  keys: {
    ...ofMulticast,
    ...countOption('keys', 'Each message has one of so many', 1, 2 ** 30),
    defaultDescription: '16',
  },
  'group-delay': {
    ...ofMulticast,
    ...countOption('group-delay', 'Further milliseconds between groups, one way', 0, 500),
    defaultDescription: '0',
  },
  window: {
    ...ofMulticast,
    ...countOption('window', 'Milliseconds for which optimistic holds a message', 0, 1000),
    defaultDescription: '5',
  },
} as const;

export const microbenchCommand = command({
  command: 'microbench',
  describe: 'Measure writes that never conflict, on a private cluster',
  builder: (yargs) =>
    yargs
      .options({
        bytes: { ...countOption('bytes', 'Written on each participant', 0, 2 ** 22), default: 1000 },
        participants: { ...countOption('participants', 'Shards in each transaction', 1, MAX_SHARDS), default: 1 },
        shards: {
          ...countOption('shards', 'Shards in all', 1, MAX_SHARDS),
          defaultDescription: '4, or the participants or groups',
        },
        clients: { ...clientsOption, default: 16 },
        seconds: secondsOption('seconds', 'How long to measure', 5),
        warmup: secondsOption('warmup', 'Seconds to run before that', 2, 0),
        groups: groupsOption,
        termination: terminationOption,
        consensus: consensusOption,
        rounds: anyRoundsOption,
        disk: {
          choices: ['on', 'off'] as const,
          default: 'on' as const,
          describe: 'Off keeps the log in memory: not durable',
        },
        profile: {
          type: 'string',
          choices: ['today', '2006'] as const,
          default: 'today' as const,
          describe: "This machine, or the paper's slow disks and small proposals",
        },
        delay: { ...countOption('delay', 'Milliseconds added to every link, one way', 0, 100), default: 0 },
        ...multicastOptions,
        ...jsonOption,
      })
      .example('$0 microbench --bytes 7000 --participants 2 --termination uncoordinated', 'Large votes on two shards')
      .example('$0 microbench --multicast fastcast --participants 2 --delay 20', 'A multicast on wide-area links'),
  handler: async (options) => {
    const { bytes, participants, clients, seconds, warmup, disk, profile, delay } = options;
    if (options.multicast !== undefined) {
      if (profile !== 'today')
        throw new SprintError('MISUSE', '--profile does not apply to --multicast. Leave it out.');
      const { describeMessages, measureMessages } = await import('../../microbench/multicast/messages.js');
      const {
        multicast: protocol,
        groups = participants,
        cross = 100,
        keys = 16,
        groupDelay = 0,
        window = 5,
      } = options;
      const layout = { protocol, groups, linkDelayMs: delay, groupDelayMs: groupDelay, windowMs: window };
      const load = { crossShare: cross / 100, participants, keys, clients, seconds, warmup };
      const measured = await measureMessages({ ...layout, ...load });
      return report(options.json, measured, describeMessages(measured).split('\n'));
    }
    for (const name of ['cross', 'keys', 'group-delay', 'window'] as const) {
      if (options[name] !== undefined) throw new SprintError('MISUSE', `--${name} needs --multicast.`);
    }
    const { describeMicrobench, runMicrobench } = await import('../../microbench/microbench.js');
    const {
      shards = Math.max(4, participants, options.groups ?? 1),
      termination = 'coordinated',
      consensus = 'paxos',
    } = options;
    const result = await runMicrobench({
      bytes,
      participants,
      shards,
      groups: options.groups ?? 1,
      clients,
      seconds,
      warmup,
      termination,
      consensus,
      rounds: options.rounds ?? 'classic',
      disk,
      profile,
      linkDelayMs: delay,
    });
    report(options.json, result, describeMicrobench(result).split('\n'));
  },
});
