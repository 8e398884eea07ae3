// `sprintdb microbench --multicast`: measures one protocol by itself, with messages that no shard acts on.

import { SprintError } from 'sprintdb';
import { type Measurement, runClosedLoop } from '../../src/tools/harness/closed-loop.js';
import { counted, figure, percent, sum, table } from '../../src/tools/harness/figures.js';
import { scoped } from '../../src/tools/harness/scoped.js';
import { Random } from '../../tpcc/random.js';
import { type GroupsLayout, LocalGroups } from './local-groups.js';

export const IN_ONE_PROCESS =
  'All groups run in one thread, with their logs in memory, so the rate cannot rise with their number. The bytes that the busiest acceptor journals for each message show how the work is spread.';

export interface MessageLoad extends GroupsLayout {
  /** The share of messages that address `participants` groups. The others address their client's own. */
  readonly crossShare: number;
  readonly participants: number;
  /** Each message has one of this many keys. */
  readonly keys: number;
  readonly clients: number;
  readonly seconds: number;
  readonly warmup: number;
}

/** Its types are `local` and `cross`. A latency runs from the client until the last shard has the message. */
export interface MessageResult extends Measurement {
  readonly load: MessageLoad;
  readonly busiestLogBytes: number;
  /** The share of messages that missed the window of `optimistic`. */
  readonly lateShare: number;
}

export function measureMessages(load: MessageLoad): Promise<MessageResult> {
  const { groups, crossShare, participants, keys, clients, seconds, warmup } = load;
  if (participants > groups) {
    throw new SprintError('MISUSE', `${participants} participants need as many groups. Raise --groups.`);
  }
  return scoped(async (defer) => {
    const cluster = await LocalGroups.start(defer, load);
    const random = new Random(1);
    const clientOf = (index: number) => async (): Promise<string> => {
      const addressed = new Set([index % groups]);
      const size = random.integer(1, 10_000) <= 10_000 * crossShare ? participants : 1;
      while (addressed.size < size) addressed.add(random.integer(0, groups - 1));
      await cluster.multicast([...addressed], random.integer(1, keys));
      return size > 1 ? 'cross' : 'local';
    };
    const countFromNow = (name: string): (() => number[]) => {
      const before = cluster.read(name);
      return () => cluster.read(name).map((count, node) => count - (before[node] ?? 0));
    };
    await runClosedLoop({ clients, seconds: warmup }, clientOf);
    const [logBytes, late] = [countFromNow('journal_bytes'), countFromNow('multicast_restamped')];
    const measured = await runClosedLoop({ clients, seconds }, clientOf);
    const { completed } = measured;
    return {
      load,
      ...measured,
      busiestLogBytes: Math.max(...logBytes()) / completed,
      lateShare: sum(late()) / completed,
    };
  });
}

export function describeMessages({ load, tps, byType, busiestLogBytes, lateShare }: MessageResult): string {
  const { protocol, groups, crossShare, participants, keys, clients, linkDelayMs, groupDelayMs, windowMs } = load;
  return [
    '',
    `The ${protocol} multicast on ${counted(groups, 'group')}, ${counted(clients, 'client')}, ${counted(keys, 'key')}, ` +
      `${percent(crossShare)} of messages to ${counted(participants, 'group')}`,
    `Links take ${linkDelayMs} ms, and ${groupDelayMs} ms more between groups`,
    IN_ONE_PROCESS,
    '',
    `${figure(tps)} messages a second, and ${figure(busiestLogBytes)} bytes for each at the busiest acceptor`,
    ...(protocol === 'optimistic' ? [`${percent(lateShare)} missed the window of ${windowMs} ms`] : []),
    '',
    table([
      ['', 'Messages', 'p50 ms', 'p99 ms'],
      ...Object.entries(byType).map(([type, { completed, latencyMs }]) => [
        type === 'local' ? 'To one group' : 'Across groups',
        ...[completed, latencyMs.p50, latencyMs.p99].map(figure),
      ]),
    ]),
  ].join('\n');
}
