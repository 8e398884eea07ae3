// Copies files between processes: checkpoints to and from the log nodes, and shards to a client that exports them.
//
// The receiver pulls a file in chunks, with only a few in flight, so a transfer goes at the receiver's pace. It verifies
// each chunk against the file's manifest. If a source is silent or sends a bad chunk, the download continues from the
// next source. How the receiver gets the manifest is up to the caller.

import { crc32 } from 'node:zlib';
import * as v from 'valibot';
import type { ScratchFile } from './disk.js';
import type { NodeId, Service } from './network.js';
import { firstRequestId } from './requests.js';
import type { Retrier } from './retrier.js';
import type { Cancel, ClientRuntime, Clock } from './runtime.js';
import { bytes, count } from './shapes.js';

/** This is part of the stored format: an entry of the archive has a checksum for each chunk of this size. */
export const CHUNK_BYTES = 256 << 10;

const WINDOW_CHUNKS = 8;
/** A whole window in one frame would make the two ends take turns, and would delay the votes behind it. */
const CHUNKS_PER_TURN = 3;
/** Reading this many chunks takes a few milliseconds. */
const CHECKSUMS_PER_TURN = 8;
const MAX_WAITING_CHUNKS = 256;
const TIMEOUT_MS = 250;
/** After this many timeouts in a row, a download tries the next source. After `MAX_TIMEOUTS` it gives up. */
const TIMEOUTS_PER_SOURCE = 2;
const MAX_TIMEOUTS = 12;

/** What a receiver must know of a file to download it. */
export interface Manifest {
  /** The id of the file's bytes, by which a source finds them. */
  readonly content: string;
  readonly sizeBytes: number;
  /** The CRC-32 of each chunk of the file. */
  readonly checksums: readonly number[];
}

/** A content id may become part of a file's name, so it holds only letters and digits. */
const content = v.pipe(v.string(), v.regex(/^[A-Za-z0-9]{1,100}$/));

/** The fields of a manifest in a message. The schema that uses them must also check `hasAllChecksums`. */
export const manifestEntries = { content, sizeBytes: count, checksums: v.array(count) };

export function hasAllChecksums({ sizeBytes, checksums }: Manifest): boolean {
  return checksums.length === chunkCount(sizeBytes);
}

/** Each side of a transfer has a service of its own, because one process can be both. */
const side = v.picklist(['client', 'store']);

const transfer = v.variant('type', [
  /** Asks for one chunk. `side` is the sender's, and so names the service for the answer. */
  v.object({ type: v.literal('want'), id: count, side, content, chunk: count }),
  /** Without `bytes`, it says that the sender has no intact copy of the chunk. */
  v.object({ type: v.literal('chunk'), id: count, chunk: count, bytes: v.optional(bytes) }),
]);

type Side = v.InferOutput<typeof side>;
type Transfer<Type = string> = Extract<v.InferOutput<typeof transfer>, { type: Type }>;
type TransferServices = Readonly<Record<Side, Service<Transfer>>>;

/** Returns a chunk of the file with this content id, or undefined if this process has no intact copy. */
type ReadChunk = (content: string, chunk: number) => Uint8Array | undefined;

/** Defines the services for one use of file transfer. `senders` says who may ask the store for chunks. */
export function transferServices(name: string, senders: Service<unknown>['senders']): TransferServices {
  return {
    client: { name: `${name}-client-transfer`, senders: 'nodes', schema: transfer },
    store: { name: `${name}-store-transfer`, senders, schema: transfer },
  };
}

export interface ChunkSource {
  readonly node: NodeId;
  readonly side: Side;
}

export interface ChunkSink {
  /** Receives the chunks in order. The next one does not come until the sink has called `next`. */
  write(chunk: Uint8Array, next: () => void): void;
  /** Ends the download. If `whole` is false, no source could supply the rest of the file. */
  end(whole: boolean): void;
}

function chunkCount(sizeBytes: number): number {
  return Math.ceil(sizeBytes / CHUNK_BYTES);
}

/** Reads one chunk of a file. Returns undefined beyond the file's end. */
export function chunkOf(file: ScratchFile, chunk: number): Uint8Array | undefined {
  return chunk < chunkCount(file.sizeBytes) ? file.read(chunk * CHUNK_BYTES, CHUNK_BYTES) : undefined;
}

/**
 * Computes a file's manifest, a few chunks in each turn of the event loop so that other work goes on. If `read` returns
 * undefined, the work stops and `done` is never called.
 */
export function computeManifest(
  clock: Clock,
  { content, sizeBytes }: Omit<Manifest, 'checksums'>,
  read: (chunk: number) => Uint8Array | undefined,
  done: (manifest: Manifest) => void,
): Cancel {
  const checksums: number[] = [];
  const chunks = chunkCount(sizeBytes);
  const step = (): void => {
    for (let left = CHECKSUMS_PER_TURN; left > 0 && checksums.length < chunks; left--) {
      const bytes = read(checksums.length);
      if (bytes === undefined) return;
      checksums.push(crc32(bytes));
    }
    if (checksums.length < chunks) cancelStep = clock.after(0, step);
    else done({ content, sizeBytes, checksums });
  };
  let cancelStep = clock.after(0, step);
  return () => cancelStep();
}

export function isIntact(manifest: Manifest, chunk: number, bytes: Uint8Array): boolean {
  const sizeBytes = Math.min(CHUNK_BYTES, manifest.sizeBytes - chunk * CHUNK_BYTES);
  return bytes.length === sizeBytes && crc32(bytes) === manifest.checksums[chunk];
}

/** One side of the transfers in a process. It serves chunks through `readChunk`, and runs downloads. */
export class FileTransfer {
  readonly #runtime: ClientRuntime;
  readonly #retrier: Retrier;
  readonly #services: TransferServices;
  readonly #side: Side;
  readonly #downloads = new Map<number, Download>();
  readonly #stopListening: Cancel;
  readonly #readChunk: ReadChunk;
  /** The chunks that others have asked for, oldest first. A repeated request takes no second entry. */
  readonly #wanted = new Map<string, { readonly from: NodeId; readonly want: Transfer<'want'> }>();
  #cancelTurn: Cancel | undefined;
  #nextId: number;

  constructor(
    runtime: ClientRuntime,
    retrier: Retrier,
    services: TransferServices,
    side: Side,
    readChunk: ReadChunk = () => undefined,
  ) {
    this.#runtime = runtime;
    this.#retrier = retrier;
    this.#services = services;
    this.#side = side;
    this.#readChunk = readChunk;
    this.#nextId = firstRequestId(runtime.random);
    this.#stopListening = runtime.network.listen(services[side], (from, message) => {
      if (message.type === 'chunk') this.#downloads.get(message.id)?.onChunk(from, message);
      else if (this.#wanted.size < MAX_WAITING_CHUNKS) {
        this.#wanted.set(`${message.id} ${message.chunk} ${from}`, { from, want: message });
        this.#cancelTurn ??= runtime.clock.after(0, () => this.#serveTurn());
      }
    });
  }

  /** Downloads a file into the sink. If no chunk arrives within `timeoutMs`, the missing ones are asked for again. */
  download(manifest: Manifest, sources: readonly ChunkSource[], sink: ChunkSink, timeoutMs = TIMEOUT_MS): Cancel {
    const { network, clock } = this.#runtime;
    const id = this.#nextId++;
    const want = ({ node, side }: ChunkSource, chunk: number): void =>
      network.send(node, this.#services[side], {
        type: 'want',
        id,
        side: this.#side,
        content: manifest.content,
        chunk,
      });
    const stop = (): void => {
      download.stop();
      stopWatching();
      this.#downloads.delete(id);
    };
    const end = (whole: boolean): void => {
      stop();
      sink.end(whole);
    };
    const download = new Download(manifest, sources, want, { write: sink.write, end });
    const stopWatching = this.#retrier.repeat(() => download.onTimeout(), timeoutMs);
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
      network.send(from, this.#services[side], { type: 'chunk', id, chunk, bytes: this.#readChunk(content, chunk) });
    }
    this.#cancelTurn = this.#wanted.size > 0 ? clock.after(0, () => this.#serveTurn()) : undefined;
  }
}

class Download {
  readonly #manifest: Manifest;
  readonly #want: (source: ChunkSource, chunk: number) => void;
  readonly #sink: ChunkSink;
  /** The first source is the one in use. */
  readonly #sources: ChunkSource[];
  readonly #arrived = new Map<number, Uint8Array>();
  /** The sources that lack the next chunk. It is cleared for each chunk, so two damaged copies can make a whole one. */
  readonly #lacking = new Set<ChunkSource>();
  #writtenBelow = 0;
  #wantedBelow = 0;
  /** Timeouts in a row. A chunk sets it to -1, so that the period in which the chunk arrived does not count. */
  #timeouts = 0;
  #state: 'flowing' | 'writing' | 'stopped' = 'flowing';

  constructor(
    manifest: Manifest,
    sources: readonly ChunkSource[],
    want: (source: ChunkSource, chunk: number) => void,
    sink: ChunkSink,
  ) {
    this.#manifest = manifest;
    this.#sources = [...sources];
    this.#want = want;
    this.#sink = sink;
  }

  onChunk(from: NodeId, { chunk, bytes }: Transfer<'chunk'>): void {
    if (chunk < this.#writtenBelow || chunk >= this.#writtenBelow + WINDOW_CHUNKS) return;
    const source = this.#sources[0];
    if (bytes && isIntact(this.#manifest, chunk, bytes)) {
      this.#arrived.set(chunk, bytes);
      this.#timeouts = -1;
    } else if (source?.node === from) {
      this.#lacking.add(source);
      this.#switchSource();
    }
    this.proceed();
  }

  onTimeout(): void {
    if (this.#state !== 'flowing' || ++this.#timeouts === 0) return;
    if (this.#timeouts % TIMEOUTS_PER_SOURCE === 0) this.#switchSource();
    this.#wantedBelow = this.#writtenBelow;
    this.proceed();
  }

  proceed(): void {
    if (this.#state !== 'flowing') return;
    const chunks = this.#manifest.checksums.length;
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
