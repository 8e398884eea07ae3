export const SHARD_STAGES = ['loading', 'ready', 'starting', 'serving', 'quiescing', 'quiesced'] as const;

/** In the order of a hosted shard's life. A follower is `ready` while it keeps up with the log, else `loading`. */
export type ShardStage = (typeof SHARD_STAGES)[number];
