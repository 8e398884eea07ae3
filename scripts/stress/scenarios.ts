import { killedBackup, restore } from './scenarios/backups.js';
import { manyShards, manyTables, shardFailover } from './scenarios/counts.js';
import { hugeReads, largeReads } from './scenarios/large-reads.js';
import { largeResults, largeWrites, rowLimit } from './scenarios/large-writes.js';
import { logGrowth, shortRuns } from './scenarios/log-growth.js';
import { statementQueue, waitingRequests } from './scenarios/queues.js';
import { recursion, selfJoin, shardSort } from './scenarios/runaways.js';
import { allShards, gather, iterate, largeCopy, shell } from './scenarios/whole-tables.js';
import type { Scenario } from './trial.js';

export const SCENARIOS: ReadonlyMap<string, Scenario> = new Map([
  ['large-reads', largeReads],
  ['huge-reads', hugeReads],
  ['recursion', recursion],
  ['self-join', selfJoin],
  ['shard-sort', shardSort],
  ['restore', restore],
  ['killed-backup', killedBackup],
  ['large-writes', largeWrites],
  ['large-results', largeResults],
  ['row-limit', rowLimit],
  ['all-shards', allShards],
  ['gather', gather],
  ['iterate', iterate],
  ['shell', shell],
  ['large-copy', largeCopy],
  ['log-growth', logGrowth],
  ['short-runs', shortRuns],
  ['waiting-requests', waitingRequests],
  ['statement-queue', statementQueue],
  ['many-shards', manyShards],
  ['shard-failover', shardFailover],
  ['many-tables', manyTables],
]);
