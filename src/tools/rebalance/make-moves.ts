// Carries out a plan. Shards move one at a time, so that only one extra copy takes memory and reads from the log nodes.

import type { Config } from '../../cluster/config/config.js';
import { dialCluster } from '../../cluster/connect/dial.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { Directory } from '../../transaction-manager/requests/directory.js';
import type { Move } from './plan.js';

/** Calls `onMove` before each move. `timeoutMs` applies to each. */
export async function makeMoves(
  config: Config,
  moves: readonly Move[],
  { timeoutMs, onMove }: { timeoutMs: number; onMove: (move: Move, index: number) => void },
): Promise<void> {
  const connection = await dialCluster(config);
  const directory = new Directory(
    connection.runtime,
    () => config.topology.coordinators,
    () => {},
  );
  connection.onFailure((error) => directory.close(error));
  let made = 0;
  try {
    for (const move of moves) {
      const { node, standbys } = move.to;
      onMove(move, made);
      await directory.command({ type: 'move', shard: move.shard, node, standbys: [...standbys] }, timeoutMs);
      made++;
    }
  } catch (cause) {
    if (!(cause instanceof SprintError)) throw cause;
    const message = `Stopped after ${made} of ${moves.length} moves. ${cause.message} Run "sprintdb rebalance" again.`;
    throw new SprintError(cause.code, message, { cause });
  } finally {
    directory.close(new SprintError('MISUSE', 'The rebalancing has ended.'));
    await connection.close();
  }
}
