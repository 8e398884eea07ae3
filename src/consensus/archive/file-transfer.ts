// Moves files between nodes. It serves the chunks that this side holds, and downloads files with a few
// chunks in flight, so that a transfer goes at the pace of its receiver. Every chunk is checked, and a
// source that is silent or has a bad chunk is left for the next one in mid-file.

import { crc32 } from 'node:zlib';
import type { NodeId } from '../../runtime/network.js';
import { firstRequestId } from '../../runtime/requests.js';
import type { Retrier } from '../../runtime/retrier.js';
import type { Cancel, Runtime } from '../../runtime/runtime.js';
import type { ArchiveEntry } from './archive.js';
import { CHUNK_BYTES, type Side, type Transfer, transferServices } from './messages.js';

const WINDOW_CHUNKS = 8;
/** A whole window in one frame would make the two ends take turns, and hold up the votes behind it. */
const CHUNKS_PER_TURN = 3;
const MAX_WAITING_CHUNKS = 256;
const TIMEOUT_MS = 250;
/** So many waits in a row without a chunk, and the next source is tried. */
const TIMEOUTS_PER_SOURCE = 2;
const MAX_TIMEOUTS = 12;

export interface ChunkSource {
  readonly node: NodeId;
  readonly side: Side;
}

export interface ChunkSink {
  /** Takes the chunks in order. Nothing more comes until it calls `next`. */
  write(chunk: Uint8Array, next: () => void): void;
  /** Without `whole`, no source could supply the rest. */
  end(whole: boolean): void;
}

export function isIntact(entry: ArchiveEntry, chunk: number, bytes: Uint8Array): boolean {
  const sizeBytes = Math.min(CHUNK_BYTES, entry.sizeBytes - chunk * CHUNK_BYTES);
  return bytes.length === sizeBytes && crc32(bytes) === entry.checksums[chunk];
}

export class FileTransfer {
  readonly #runtime: Runtime;
  readonly #retrier: Retrier;
  readonly #side: Side;
  readonly #downloads = new Map<number, Download>();
  readonly #stopListening: Cancel;
  readonly #readChunk: (content: string, chunk: number) => Uint8Array | undefined;
  /** What others have asked for, oldest first, and each chunk of a download once. */
  readonly #wanted = new Map<string, { readonly from: NodeId; readonly want: Transfer<'want'> }>();
  #cancelTurn: Cancel | undefined;
  #nextId: number;

  constructor(
    runtime: Runtime,
    retrier: Retrier,
    side: Side,
    readChunk: (content: string, chunk: number) => Uint8Array | undefined,
  ) {
    this.#runtime = runtime;
    this.#retrier = retrier;
    this.#side = side;
    this.#readChunk = readChunk;
    this.#nextId = firstRequestId(runtime.random);
    this.#stopListening = runtime.network.listen(transferServices[side], (from, message) => {
      if (message.type === 'chunk') this.#downloads.get(message.id)?.onChunk(from, message);
      else if (this.#wanted.size < MAX_WAITING_CHUNKS) {
        this.#wanted.set(`${message.id} ${message.chunk} ${from}`, { from, want: message });
        this.#cancelTurn ??= runtime.clock.after(0, () => this.#serveTurn());
      }
    });
  }

  download(entry: ArchiveEntry, sources: readonly ChunkSource[], sink: ChunkSink): Cancel {
    const { network, clock } = this.#runtime;
    const id = this.#nextId++;
    const want = ({ node, side }: ChunkSource, chunk: number): void =>
      network.send(node, transferServices[side], { type: 'want', id, side: this.#side, content: entry.content, chunk });
    const stop = (): void => {
      download.stop();
      stopWatching();
      this.#downloads.delete(id);
    };
    const end = (whole: boolean): void => {
      stop();
      sink.end(whole);
    };
    const download = new Download(entry, sources, want, { write: sink.write, end });
    const stopWatching = this.#retrier.repeat(() => download.watch(), TIMEOUT_MS);
    this.#downloads.set(id, download);
    clock.defer(() => download.proceed());
    return stop;
  }

  close(): void {
    this.#stopListening();
    this.#cancelTurn?.();
    for (const download of this.#downloads.values()) download.stop();
  }

  #serveTurn(): void {
    const { clock, network } = this.#runtime;
    for (const [key, { from, want }] of [...this.#wanted].slice(0, CHUNKS_PER_TURN)) {
      const { id, chunk, content, side } = want;
      this.#wanted.delete(key);
      network.send(from, transferServices[side], { type: 'chunk', id, chunk, bytes: this.#readChunk(content, chunk) });
    }
    this.#cancelTurn = this.#wanted.size > 0 ? clock.after(0, () => this.#serveTurn()) : undefined;
  }
}

class Download {
  readonly #entry: ArchiveEntry;
  readonly #want: (source: ChunkSource, chunk: number) => void;
  readonly #sink: ChunkSink;
  /** The first is the one in use. */
  readonly #sources: ChunkSource[];
  readonly #arrived = new Map<number, Uint8Array>();
  /** Which sources lack the chunk that is needed next. Two damaged copies can still make a whole one. */
  readonly #lacking = new Set<ChunkSource>();
  #writtenBelow = 0;
  #wantedBelow = 0;
  #timeouts = 0;
  #state: 'flowing' | 'writing' | 'stopped' = 'flowing';

  constructor(
    entry: ArchiveEntry,
    sources: readonly ChunkSource[],
    want: (source: ChunkSource, chunk: number) => void,
    sink: ChunkSink,
  ) {
    this.#entry = entry;
    this.#sources = [...sources];
    this.#want = want;
    this.#sink = sink;
  }

  onChunk(from: NodeId, { chunk, bytes }: Transfer<'chunk'>): void {
    if (chunk < this.#writtenBelow || chunk >= this.#writtenBelow + WINDOW_CHUNKS) return;
    const source = this.#sources[0];
    if (bytes && isIntact(this.#entry, chunk, bytes)) {
      this.#arrived.set(chunk, bytes);
      this.#timeouts = -1;
    } else if (source?.node === from) {
      this.#lacking.add(source);
      this.#switchSource();
    }
    this.proceed();
  }

  watch(): void {
    if (this.#state !== 'flowing' || ++this.#timeouts === 0) return;
    if (this.#timeouts % TIMEOUTS_PER_SOURCE === 0) this.#switchSource();
    this.#wantedBelow = this.#writtenBelow;
    this.proceed();
  }

  proceed(): void {
    if (this.#state !== 'flowing') return;
    const chunks = this.#entry.checksums.length;
    const bytes = this.#arrived.get(this.#writtenBelow);
    const source = this.#sources[0];
    if (bytes) this.#write(bytes);
    else if (this.#writtenBelow === chunks) this.#sink.end(true);
    else if (!source || this.#lacking.size === this.#sources.length || this.#timeouts > MAX_TIMEOUTS) {
      this.#sink.end(false);
    } else {
      this.#wantedBelow = Math.max(this.#wantedBelow, this.#writtenBelow);
      for (; this.#wantedBelow < Math.min(this.#writtenBelow + WINDOW_CHUNKS, chunks); this.#wantedBelow++) {
        if (!this.#arrived.has(this.#wantedBelow)) this.#want(source, this.#wantedBelow);
      }
    }
  }

  stop(): void {
    this.#state = 'stopped';
  }

  #write(bytes: Uint8Array): void {
    this.#arrived.delete(this.#writtenBelow++);
    this.#lacking.clear();
    this.#state = 'writing';
    this.#sink.write(bytes, () => {
      if (this.#state === 'stopped') return;
      this.#state = 'flowing';
      this.proceed();
    });
  }

  #switchSource(): void {
    this.#sources.push(...this.#sources.splice(0, 1));
    this.#wantedBelow = this.#writtenBelow;
  }
}
