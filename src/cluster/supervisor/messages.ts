// What nodes tell the coordinator nodes about themselves, and what the supervisor tells data nodes. Each
// message carries a whole state, never a change, so the next one makes up for any that was lost.

import * as v from 'valibot';
import { SHARD_STAGES } from '../../protocol/shard-stage.js';
import type { Service } from '../../runtime/network.js';
import { count } from '../../runtime/shapes.js';

export const HEARTBEAT_PERIOD_MS = 500;

const shardReport = v.object({ shard: count, stage: v.picklist(SHARD_STAGES), incarnation: count });

const report = v.object({
  type: v.literal('report'),
  /** Made up when the node starts. */
  life: v.string(),
  /** Rises within a life, whenever anything below changes. */
  version: count,
  /** Whether the node takes shards: a `drained` one only as a last resort, and a `leaving` one never. */
  hosting: v.picklist(['none', 'open', 'drained', 'leaving']),
  shards: v.array(shardReport),
  /** The identity of the cluster that the shards are of, once one has been loaded. */
  cluster: v.optional(v.string()),
});

const mark = v.tuple([v.number(), v.number()]);

/** From a data node's second thread, while the first is too busy to report. It marks a request that looks to blame. */
const busy = v.object({ type: v.literal('busy'), node: v.string(), busyMs: count, mark: v.optional(mark) });

/** The request that is to blame if the node dies before its next word. */
const running = v.object({ type: v.literal('running'), mark: v.optional(mark) });

const heartbeat = v.variant('type', [report, busy, running]);

const assignment = v.object({
  /** The report that this answers. A node that has changed since ignores it, and gets another. */
  life: v.string(),
  version: count,
  /** The node drops any shard that is not listed. */
  duties: v.array(v.object({ shard: count, duty: v.picklist(['follow', 'serve', 'quiesce']) })),
  drained: v.boolean(),
  /** No other node could take this one's shards. */
  alone: v.boolean(),
  /** The requests that were running when their nodes went down. */
  culprits: v.array(mark),
});

export type ShardReport = v.InferOutput<typeof shardReport>;
export type Report = v.InferOutput<typeof report>;
export type Heartbeat = v.InferOutput<typeof heartbeat>;
export type Assignment = v.InferOutput<typeof assignment>;
export type Duty = Assignment['duties'][number]['duty'];

export const HEARTBEATS: Service<Heartbeat> = { name: 'heartbeat', senders: 'nodes', schema: heartbeat };
export const ASSIGNMENTS: Service<Assignment> = { name: 'assignment', senders: 'nodes', schema: assignment };
