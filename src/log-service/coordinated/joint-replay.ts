// Replays the coordinated log for many shards in one pass. A shard joins the pass where its position lies.

import type { Cancel } from '../../runtime/runtime.js';
import type { JointStream, Updates } from '../joint-stream.js';
import type { Position } from '../log-service.js';
import type { LogReader } from './log-reader.js';
import { RunReplay } from './run-replay.js';

export class JointReplay implements JointStream {
  readonly #reader: LogReader;
  readonly #replays: Map<number, RunReplay>;

  constructor(reader: LogReader, after: readonly (Position | undefined)[]) {
    this.#reader = reader;
    this.#replays = new Map(after.map((position, shard) => [shard, new RunReplay(shard, after.length, position)]));
  }

  read(done: (pages: ReadonlyMap<number, Updates> | 'truncated') => void): Cancel {
    const [from = 0, below] = [...new Set(Array.from(this.#replays.values(), ({ next }) => next))].sort(
      (a, b) => a - b,
    );
    const hindmost = new Map([...this.#replays].filter(([, { next }]) => next === from));
    return this.#reader.read(hindmost, { from, below }, (fetched) => {
      if (fetched === 'truncated') return done(fetched);
      const caughtUp = fetched === 'end';
      const pages = new Map<number, Updates>();
      for (const [shard, replay] of this.#replays) {
        if (caughtUp || hindmost.has(shard)) pages.set(shard, drain(replay, caughtUp));
      }
      done(pages);
    });
  }

  drop(shard: number): void {
    this.#replays.delete(shard);
  }
}

function drain(replay: RunReplay, caughtUp: boolean): Updates {
  const pages: Uint8Array[][] = [];
  while (replay.hasUpdates) pages.push(replay.takeUpdates());
  const { position, progress, settledBelow } = replay;
  return { type: 'updates', updates: pages.flat(), position, progress, settledBelow, caughtUp };
}
