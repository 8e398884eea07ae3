// Replays the coordinated log for many shards in one pass. The pass starts at the earliest of the shards' positions,
// and each other shard joins it when it reaches that shard's position.

import { type GroupPlace, isInGroup } from '../../consensus/log-groups.js';
import type { Cancel } from '../../runtime/runtime.js';
import type { JointPage, JointStream, Position } from '../log-service.js';
import { pageOf } from '../paged-stream.js';
import type { LogReader } from './log-reader.js';
import type { ShardReplay } from './shard-replay.js';

export class JointReplay implements JointStream {
  readonly #reader: LogReader;
  readonly #replays: Map<number, ShardReplay>;

  constructor(reader: LogReader, after: readonly (Position | undefined)[], place: GroupPlace | undefined) {
    this.#reader = reader;
    const shards = [...after.keys()].filter((shard) => isInGroup(shard, place));
    this.#replays = new Map(shards.map((shard) => [shard, reader.replay(shard, after[shard])]));
  }

  read(done: (pages: ReadonlyMap<number, JointPage> | 'truncated') => void): Cancel {
    const [from = 0, below] = [...new Set(Array.from(this.#replays.values(), ({ next }) => next))].sort(
      (a, b) => a - b,
    );
    const furthestBehind = new Set([...this.#replays.values()].filter(({ next }) => next === from));
    return this.#reader.read([...furthestBehind], from, below, (fetched) => {
      if (fetched === 'truncated') return done(fetched);
      const caughtUp = fetched === 'end';
      const pages = new Map<number, JointPage>();
      for (const [shard, replay] of this.#replays) {
        if (caughtUp || furthestBehind.has(replay)) pages.set(shard, drain(replay, caughtUp));
      }
      done(pages);
    });
  }

  drop(shard: number): void {
    this.#replays.delete(shard);
  }
}

function drain(replay: ShardReplay, caughtUp: boolean): JointPage {
  const pages: Uint8Array[][] = [];
  while (replay.hasUpdates) pages.push(replay.takeUpdates());
  return { updates: pages.flat(), after: pageOf(replay, [], caughtUp) };
}
