// The stages that a shard goes through on a data node, which the node reports to the supervisor.

export const SHARD_STAGES = ['loading', 'ready', 'starting', 'serving', 'quiescing', 'quiesced'] as const;

/** The stages in their order. A follower is `ready` while it keeps up with the log, and `loading` otherwise. */
export type ShardStage = (typeof SHARD_STAGES)[number];
