// Changes the number of shards during a chaos run. It does not take turns with the faults, so they strike amid its moves.

import { SprintError } from 'sprintdb';
import { counted } from '../../src/tools/harness/figures.js';
import type { Testbed } from '../../src/tools/harness/testbed.js';
import type { Random } from '../random.js';
import type { Workload } from '../workload.js';
import type { Timeline } from './timeline.js';

const MAX_TRIES = 5;
/** With these codes a reshard has not begun, or may not have. Asking for it again is safe. */
const PASSING = ['TIMEOUT', 'UNAVAILABLE', 'OUTCOME_UNKNOWN'];

/** Goes to any other number of shards. The least is one for each log group, and the most adds one for each warehouse. */
export async function reshard(
  { db, topology }: Testbed,
  workload: Workload,
  timeline: Timeline,
  random: Random,
): Promise<void> {
  const before = (await db.status()).shards.length;
  const least = topology.groups?.length ?? 1;
  const drawn = random.integer(least, least + workload.homes.length - 1);
  const count = drawn < before ? drawn : drawn + 1;
  timeline.note(`reshard to ${counted(count, 'shard')}`);
  let movedSlots = 0;
  let located: Promise<unknown> = Promise.resolve();
  const onProgress = (progress: { movedSlots: number }): void => {
    if (progress.movedSlots === movedSlots) return;
    ({ movedSlots } = progress);
    // A failure only leaves the timeline's labels out of date until the next slots move.
    located = located
      .then(() => workload.relocate())
      .then((homes) => timeline.follow(homes))
      .catch(() => {});
  };
  for (let tries = 1; ; tries++) {
    try {
      await db.reshard(count, { onProgress });
      break;
    } catch (error) {
      if (!(error instanceof SprintError && PASSING.includes(error.code)) || tries === MAX_TRIES) throw error;
    }
  }
  await located;
  timeline.note(`the reshard has ended`);
}
