import { BYZANTINE_MODES } from '../consensus/byzantine/mode-names.js';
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
        ...jsonOption,
      })
      .example('$0 microbench --bytes 7000 --participants 2 --termination uncoordinated', 'Large votes on two shards'),
  handler: async (options) => {
    const { describeMicrobench, runMicrobench } = await import('../../microbench/microbench.js');
    const { bytes, participants, clients, seconds, warmup, disk, profile, delay } = options;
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
