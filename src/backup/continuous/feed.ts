// The client of a `FeedServer`. It reads the shards' updates from one cut to the next.

import { FEED_REPLIES, FEEDS, type FeedAnswer, type FeedEnd, type FeedQuestion } from '../../protocol/feed-messages.js';
import type { NodeId } from '../../runtime/network.js';
import type { ClientRuntime } from '../../runtime/runtime.js';
import type { Job } from '../job.js';
import { Questions } from '../questions.js';

/** It is short, since nothing is stored while the backup waits for a leader that has died. */
const PATIENCE_MS = 2000;

export class Feed {
  readonly node: NodeId;
  readonly #runtime: ClientRuntime;
  readonly #job: Job;
  readonly #shards: number;
  readonly #questions: Questions<FeedQuestion, FeedAnswer>;
  #page = 0;

  /** `shards` is how many shards the cut covers after which the updates are wanted. */
  constructor(runtime: ClientRuntime, node: NodeId, shards: number, job: Job) {
    const feed = runtime.random.token();
    const send = (request: number, question: FeedQuestion): void =>
      runtime.network.send(node, FEEDS, { request, feed, question });
    this.node = node;
    this.#runtime = runtime;
    this.#job = job;
    this.#shards = shards;
    this.#questions = new Questions(runtime, { node, patienceMs: PATIENCE_MS, replies: FEED_REPLIES, send }, job);
  }

  /** Call it before asking for each cut. It also tells the node that the feed is still wanted. */
  async open(): Promise<void> {
    await this.#ask({ type: 'open', shards: this.#shards });
  }

  /**
   * Gives `write` the encoded lists of updates up to a cut. The first call begins after the cut `after`. Resolves to
   * undefined if the log does not reach back that far.
   */
  async read(
    range: { readonly after: string; readonly cut: string; readonly shards: number },
    write: (shard: number, updates: Uint8Array) => void,
  ): Promise<FeedEnd | undefined> {
    const unfinished = new Map<number, Uint8Array[]>();
    for (;;) {
      const answer = await this.#ask({ type: 'read', page: ++this.#page, ...range });
      if (answer.type !== 'page') return undefined;
      for (const { shard, bytes, continues } of answer.pieces) {
        const parts = unfinished.get(shard) ?? [];
        parts.push(bytes);
        unfinished.set(shard, continues ? parts : []);
        if (!continues) write(shard, Buffer.concat(parts));
      }
      if (answer.end) return answer.end;
    }
  }

  close(): void {
    this.#questions.close({ type: 'discard' });
  }

  #ask(question: FeedQuestion): Promise<FeedAnswer> {
    return this.#questions.ask(question, this.#runtime.clock.nowMs() + this.#job.timeoutMs);
  }
}
