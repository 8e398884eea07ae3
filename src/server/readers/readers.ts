// The threads on which a server runs long reads, so that its main thread stays free for the short ones. A thread starts
// when all the others are busy.

import { once } from 'node:events';
import { MessageChannel, Worker } from 'node:worker_threads';
import type { ClusterConnection } from '../../cluster/connect/connection.js';
import { realRandom } from '../../runtime/process/real-random.js';
import { clientName } from '../../runtime/sockets/handshake.js';
import { SprintError } from '../../runtime/sprint-error.js';
import { performance } from '../../runtime/timers.js';
import { MAX_READER_THREADS } from '../limits.js';
import type { Encoded, Pages } from '../protocol/messages.js';
import type { Ran } from '../statements/rows.js';
import type { FirstPage, FromReader, Question, Read, ReaderTarget, ToReader } from './messages.js';

/** A cluster's configuration file, or the URLs of an embedded database's procedures. */
export type ReaderSource = { readonly config: string } | { readonly procedures: string[] };

interface Waiting {
  readonly sinceMs: number;
  readonly resolve: (value: unknown) => void;
  readonly reject: (error: Error) => void;
}

export class Readers {
  readonly #connection: ClusterConnection;
  readonly #source: ReaderSource;
  readonly #threads = new Set<Thread>();

  constructor(connection: ClusterConnection, source: ReaderSource) {
    this.#connection = connection;
    this.#source = source;
  }

  async read(read: Read): Promise<Ran[]> {
    const thread = this.#choose();
    const firstPages = (await thread.ask({ type: 'read', ...read })) as FirstPage[];
    return firstPages.map((first) => ({
      ...first,
      more: first.more === undefined ? undefined : thread.pages(first.more),
    }));
  }

  async close(): Promise<void> {
    await Promise.all([...this.#threads].map((thread) => thread.close()));
  }

  /** Takes the thread whose oldest work is the youngest, which keeps a read from queueing behind a long one. */
  #choose(): Thread {
    const [best] = [...this.#threads].sort((one, other) => other.busySinceMs - one.busySinceMs);
    if (best && (best.busySinceMs === IDLE || this.#threads.size >= MAX_READER_THREADS)) return best;
    const thread: Thread = new Thread(this.#target(), () => this.#threads.delete(thread));
    this.#threads.add(thread);
    return thread;
  }

  #target(): ReaderTarget {
    if ('config' in this.#source) return this.#source;
    const name = clientName(realRandom.token());
    const { port1, port2 } = new MessageChannel();
    this.#connection.admitThread?.(name, port1);
    return { ...this.#source, name, port: port2, topology: this.#connection.topology };
  }
}

const IDLE = Number.MAX_SAFE_INTEGER;

class Thread {
  readonly #worker: Worker;
  /** The oldest comes first. */
  readonly #waiting = new Map<number, Waiting>();
  #lastId = 0;
  #failure: SprintError | undefined;

  constructor(target: ReaderTarget, onExit: () => void) {
    const transferList = 'port' in target ? [target.port] : [];
    this.#worker = new Worker(new URL('./reader-thread.js', import.meta.url), {
      workerData: target,
      transferList,
      execArgv: [],
    });
    let cause = 'it was stopped';
    this.#worker.on('message', (message: FromReader) => this.#onMessage(message));
    this.#worker.on('error', (error) => {
      cause = error.message;
    });
    this.#worker.on('exit', () => {
      onExit();
      this.#failure = new SprintError('UNAVAILABLE', `The thread that had this read has ended: ${cause}`);
      for (const { reject } of this.#waiting.values()) reject(this.#failure);
    });
  }

  get busySinceMs(): number {
    return this.#waiting.values().next().value?.sinceMs ?? IDLE;
  }

  ask(question: Question): Promise<unknown> {
    return new Promise((resolve, reject) => {
      if (this.#failure) throw this.#failure;
      this.#waiting.set(++this.#lastId, { sinceMs: performance.now(), resolve, reject });
      this.#worker.postMessage({ id: this.#lastId, question } satisfies ToReader);
    });
  }

  pages(pages: number): Pages {
    return {
      next: () => this.ask({ type: 'next', pages }) as Promise<Encoded[] | undefined>,
      close: () => void this.ask({ type: 'close', pages }).catch(() => {}),
    };
  }

  /** Waits for the thread to end by itself, because terminating one inside SQLite can crash the process. */
  async close(): Promise<void> {
    this.#worker.postMessage(null satisfies ToReader);
    await once(this.#worker, 'exit').catch(() => {});
  }

  #onMessage(message: FromReader): void {
    const waiting = this.#waiting.get(message.id);
    this.#waiting.delete(message.id);
    if ('value' in message) waiting?.resolve(message.value);
    else {
      const { code, message: text } = message.error;
      waiting?.reject(code ? new SprintError(code, text) : new Error(text));
    }
  }
}
