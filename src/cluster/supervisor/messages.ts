// The heartbeats that nodes send to the coordinator nodes, and the assignments that the supervisor sends to data nodes.
// Each message carries a whole state and never a change, so the next message makes up for a lost one.

import * as v from 'valibot';
import { MAX_SHARDS } from '../../log-service/limits.js';
import { deploymentSchema } from '../../protocol/deploy-messages.js';
import { reshardSchema } from '../../protocol/directory-messages.js';
import { SHARD_STAGES } from '../../protocol/shard-stage.js';
import type { Service } from '../../runtime/network.js';
import { count } from '../../runtime/shapes.js';

export const HEARTBEAT_PERIOD_MS = 500;

const shardReport = v.object({
  shard: count,
  stage: v.picklist(SHARD_STAGES),
  incarnation: count,
  /** How far the copy has replayed the log, once it has loaded its checkpoint. It changes without a new `version`. */
  progress: v.optional(count),
});

const shardCount = v.pipe(count, v.maxValue(MAX_SHARDS));

/** What shard 0's catalog says of the set of shards. Those from `shards` up to `opened` are retired. */
const layout = v.object({ shards: shardCount, opened: shardCount, reshard: v.optional(reshardSchema) });

const report = v.object({
  type: v.literal('report'),
  /** A random token that names one run of the node's process. */
  life: v.string(),
  /** Rises within one run of the process, whenever a field below changes. */
  version: count,
  /** Whether the node takes shards. A `drained` or `leaving` node takes one only as a last resort. */
  hosting: v.picklist(['none', 'open', 'drained', 'leaving']),
  shards: v.array(shardReport),
  /** Sent by a node that has a copy of shard 0, from the first reshard on. */
  layout: v.optional(layout),
  /** The identity of the cluster that the shards belong to. It is absent until the node has loaded a shard. */
  cluster: v.optional(v.string()),
  /** The latest deployment that the node knows of. This field and the next change without a new `version`. */
  deployment: v.optional(deploymentSchema),
  /** The node has looked for that deployment's code in its files, and has not found it. */
  hasOtherCode: v.optional(v.boolean()),
});

/** Identifies a request. See `Mark`. */
const mark = v.tuple([v.number(), v.number()]);

/**
 * Sent by a data node's heartbeat thread while the main thread is blocked. `mark` names a request that may be the
 * cause.
 */
const busy = v.object({ type: v.literal('busy'), node: v.string(), busyMs: count, mark: v.optional(mark) });

/** Names the request to blame if the node dies before it sends its next report. */
const running = v.object({ type: v.literal('running'), mark: v.optional(mark) });

const heartbeat = v.variant('type', [report, busy, running]);

const assignment = v.object({
  /**
   * `life` and `version` name the report that this answers. A node that has changed since ignores the assignment, and
   * its next report gets a new one.
   */
  life: v.string(),
  version: count,
  /** The node drops any shard that is not listed. */
  duties: v.array(v.object({ shard: count, duty: v.picklist(['follow', 'serve', 'quiesce']) })),
  drained: v.boolean(),
  /** True if no other node could take this node's shards. */
  alone: v.boolean(),
  /** The requests that were running when their nodes went down. */
  culprits: v.array(mark),
  deployment: v.optional(deploymentSchema),
});

export type ShardReport = v.InferOutput<typeof shardReport>;
export type Layout = v.InferOutput<typeof layout>;
export type Report = v.InferOutput<typeof report>;
export type Heartbeat = v.InferOutput<typeof heartbeat>;
export type Assignment = v.InferOutput<typeof assignment>;
export type Duty = Assignment['duties'][number]['duty'];

export const HEARTBEATS: Service<Heartbeat> = { name: 'heartbeat', senders: 'nodes', schema: heartbeat };
export const ASSIGNMENTS: Service<Assignment> = { name: 'assignment', senders: 'nodes', schema: assignment };
