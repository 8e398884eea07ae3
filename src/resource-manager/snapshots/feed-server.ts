// Feeds the log to continuous backups. A feed reads the log only when its client asks, so it buffers little. It
// does not keep the log from being truncated.

import Denque from 'denque';
import type { UpdatePage, UpdateStream } from '../../log-service/log-service.js';
import {
  FEED_REPLIES,
  FEEDS,
  type FeedAnswer,
  type FeedPiece,
  type FeedQuestion,
  type FeedRequest,
} from '../../protocol/feed-messages.js';
import { encode } from '../../runtime/codec.js';
import type { NodeId } from '../../runtime/network.js';
import { isError } from '../../runtime/realm.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import { type Marker, markerIn } from '../cut-marker.js';
import { checkpointName, positionOf } from '../recovery/checkpoint-label.js';
import type { ShardSource } from '../recovery/follower.js';

const MAX_FEEDS = 4;
const PAGE_BYTES = 2 * 2 ** 20;
/** A shard that has buffered its share of this is not read. */
const BUFFER_BYTES = 16 * 2 ** 20;
const MARKER_BYTES = 128;
/** A feed is discarded once its client has not asked about it for a whole period of this length. */
const ABANDONED_MS = 30_000;

type Sources = Pick<ShardSource, 'archive' | 'logService'>;
type Read = Extract<FeedQuestion, { type: 'read' }>;

const WAITING: FeedAnswer = { type: 'waiting' };
const OVERTAKEN: FeedAnswer = { type: 'overtaken' };
const LOST: FeedAnswer = {
  type: 'failed',
  code: 'CONFLICT',
  message: 'The node that was sending the log has lost its place.',
};
const BUSY: FeedAnswer = {
  type: 'failed',
  code: 'LIMIT',
  message: `${MAX_FEEDS} backups are already following the log. Stop one of them.`,
};

export class FeedServer {
  readonly #runtime: Runtime;
  readonly #sources: Sources;
  readonly #feeds = new Map<string, { readonly feed: Feed; readonly client: NodeId; wasAsked: boolean }>();
  readonly #subscriptions: Cancel[];
  #stopSweeping: Cancel | undefined;

  constructor(runtime: Runtime, sources: Sources) {
    const { network } = runtime;
    this.#runtime = runtime;
    this.#sources = sources;
    this.#subscriptions = [
      network.listen(FEEDS, (from, message) => {
        network.send(from, FEED_REPLIES, { request: message.request, answer: this.#answer(from, message) });
      }),
      network.onDisconnect((peer) => {
        for (const [name, { client }] of this.#feeds) if (client === peer) this.#discard(name);
      }),
    ];
  }

  close(): void {
    for (const cancel of this.#subscriptions) cancel();
    for (const name of this.#feeds.keys()) this.#discard(name);
  }

  #answer(client: NodeId, { feed: name, question }: FeedRequest): FeedAnswer {
    if (question.type === 'discard') {
      this.#discard(name);
      return { type: 'discarded' };
    }
    if (question.type === 'open' && !this.#feeds.has(name)) {
      if (this.#feeds.size >= MAX_FEEDS) return BUSY;
      this.#feeds.set(name, { feed: new Feed(this.#sources, question.shards), client, wasAsked: true });
      this.#stopSweeping ??= this.#runtime.clock.every(ABANDONED_MS, () => this.#sweep());
    }
    const entry = this.#feeds.get(name);
    if (entry === undefined) return LOST;
    entry.wasAsked = true;
    if (!entry.feed.isOpen) return WAITING;
    return question.type === 'open' ? { type: 'open' } : entry.feed.read(question);
  }

  #sweep(): void {
    for (const [name, entry] of this.#feeds) {
      if (!entry.wasAsked) this.#discard(name);
      entry.wasAsked = false;
    }
  }

  #discard(name: string): void {
    this.#feeds.get(name)?.feed.close();
    this.#feeds.delete(name);
    if (this.#feeds.size > 0) return;
    this.#stopSweeping?.();
    this.#stopSweeping = undefined;
  }
}

interface FedShard {
  readonly stream: UpdateStream;
  /** What has been read and not yet sent: encoded lists of updates, and the markers between them. */
  readonly queue: Denque<Uint8Array | Marker>;
  queuedBytes: number;
  /** True from the checkpoint until the marker after which the client's updates begin. */
  isSkipping: boolean;
  /** The marker of the latest cut that the client has read up to. */
  reached?: Marker;
}

class Feed {
  readonly #sources: Sources;
  readonly #shards: FedShard[] = [];
  readonly #cancelLookups: Cancel[];
  #lookups: number;
  #reads = 0;
  #isOvertaken = false;
  #latest: { readonly page: number; readonly answer: FeedAnswer } = { page: 0, answer: WAITING };

  constructor(sources: Sources, shards: number) {
    this.#sources = sources;
    this.#lookups = shards;
    this.#cancelLookups = Array.from({ length: shards }, (_, shard) =>
      sources.archive.latest(checkpointName(shard), (entry) => {
        const position = entry && positionOf(entry);
        this.#lookups--;
        if (isError(position)) this.#isOvertaken = true;
        else this.#add(shard, sources.logService.updates(shard, position), true);
      }),
    );
  }

  get isOpen(): boolean {
    return this.#lookups === 0;
  }

  read(question: Read): FeedAnswer {
    const { page, cut } = question;
    if (this.#isOvertaken) return OVERTAKEN;
    if (page === this.#latest.page) return this.#latest.answer;
    if (page !== this.#latest.page + 1) return LOST;
    for (let added = this.#shards.length; added < question.shards; added++) {
      this.#add(added, this.#sources.logService.updates(added, undefined), false);
    }
    const shards = this.#shards.slice(0, question.shards);
    const pieces = this.#takePieces(shards, question);
    if (this.#isOvertaken) return OVERTAKEN;
    const markers = shards.flatMap(({ reached }) => (reached?.cut === cut ? reached : []));
    const isLast = markers.length === shards.length;
    if (!isLast) this.#readOn(shards);
    if (!isLast && pieces.length === 0) return WAITING;
    const highest = (field: 'timeMs' | 'shards'): number => Math.max(...markers.map((marker) => marker[field]));
    const end = { timeMs: highest('timeMs'), shards: highest('shards') };
    this.#latest = { page, answer: { type: 'page', pieces, ...(isLast && { end }) } };
    return this.#latest.answer;
  }

  close(): void {
    for (const cancel of this.#cancelLookups) cancel();
    for (const shard of Object.values(this.#shards)) shard.stream.close();
  }

  #add(shard: number, stream: UpdateStream, isSkipping: boolean): void {
    this.#shards[shard] = { stream, queue: new Denque(), queuedBytes: 0, isSkipping };
  }

  #takePieces(shards: readonly FedShard[], { after, cut }: Read): FeedPiece[] {
    const pieces: FeedPiece[] = [];
    let roomBytes = PAGE_BYTES;
    for (const [shard, fed] of shards.entries()) {
      while (fed.reached?.cut !== cut && roomBytes > 0) {
        const next = fed.queue.shift();
        if (next === undefined) break;
        if ('cut' in next) {
          fed.queuedBytes -= MARKER_BYTES;
          if (next.cut === after) fed.isSkipping = false;
          if (next.cut === cut) fed.reached = next;
          // The checkpoint lies past the cut `after`, or that was a cut of another database.
          if (next.cut === cut && fed.isSkipping) this.#isOvertaken = true;
        } else if (fed.isSkipping) {
          fed.queuedBytes -= next.length;
        } else {
          const bytes = next.subarray(0, roomBytes);
          const continues = bytes.length < next.length;
          if (continues) fed.queue.unshift(next.subarray(bytes.length));
          pieces.push({ shard, bytes, continues });
          fed.queuedBytes -= bytes.length;
          roomBytes -= bytes.length;
        }
      }
    }
    return pieces;
  }

  /** Reads all shards together, even those that have reached the cut, so that they go on sharing one pass over the log. */
  #readOn(shards: readonly FedShard[]): void {
    if (this.#reads > 0) return;
    for (const fed of shards) {
      if (fed.queuedBytes >= BUFFER_BYTES / shards.length) continue;
      this.#reads++;
      fed.stream.read((page) => this.#onPage(fed, page));
    }
  }

  #onPage(fed: FedShard, page: UpdatePage): void {
    this.#reads--;
    if (page.type === 'truncated') {
      this.#isOvertaken = true;
      return;
    }
    let updates: Uint8Array[] = [];
    const queueUpdates = (): void => {
      if (updates.length === 0) return;
      const bytes = new Uint8Array(encode(updates));
      fed.queue.push(bytes);
      fed.queuedBytes += bytes.length;
      updates = [];
    };
    for (const update of page.updates) {
      const marker = markerIn(update);
      if (marker === undefined) {
        updates.push(update);
      } else {
        queueUpdates();
        fed.queue.push({ ...marker, readers: [] });
        fed.queuedBytes += MARKER_BYTES;
      }
    }
    queueUpdates();
  }
}
