// Asks the leading coordinator node for cuts. Snapshot reads, exports and backups all get theirs here.

import { CUT_REPLIES, CUTS } from '../../protocol/cut-messages.js';
import type { NodeId } from '../../runtime/network.js';
import { Requests } from '../../runtime/requests.js';
import { NO_BACKOFF, Retrier } from '../../runtime/retrier.js';
import type { Cancel, ClientRuntime } from '../../runtime/runtime.js';

const RESEND_MS = 250;
/** The maker gives a cut up sooner, so a longer silence means that it is out of reach. */
const MAX_SENDS = 12;

export class CutClient {
  readonly #runtime: ClientRuntime;
  readonly #retrier: Retrier;
  readonly #requests: Requests<NodeId, string | null>;
  /** The function that ends each request, with the node that was asked. */
  readonly #open = new Map<(cut: string | undefined) => void, NodeId>();
  readonly #subscriptions: Cancel[];
  #isClosed = false;

  constructor(runtime: ClientRuntime) {
    this.#runtime = runtime;
    this.#retrier = new Retrier(runtime.clock);
    this.#requests = new Requests(this.#retrier, runtime.random);
    this.#subscriptions = [
      runtime.network.listen(CUT_REPLIES, (from, { request, cut }) => this.#requests.deliver(request, from, cut)),
      runtime.network.onDisconnect((peer) => {
        for (const [finish, maker] of this.#open) if (maker === peer) finish(undefined);
      }),
    ];
  }

  /**
   * Resolves to the name of a cut that is made after this call and whose markers name the reader, or to undefined if
   * none was made. A failed cut may have left such markers too, so ask only once for each reader.
   */
  cut(maker: NodeId, reader: string, shards: number): Promise<string | undefined> {
    if (this.#isClosed) return Promise.resolve(undefined);
    return new Promise((resolve) => {
      let sends = 0;
      const finish = (cut: string | undefined): void => {
        end();
        this.#open.delete(finish);
        resolve(cut);
      };
      this.#open.set(finish, maker);
      const end = this.#requests.start(
        (request) => {
          if (sends++ < MAX_SENDS) this.#runtime.network.send(maker, CUTS, { request, reader, shards });
          else finish(undefined);
        },
        (_from, cut) => finish(cut ?? undefined),
        RESEND_MS,
        NO_BACKOFF,
      );
    });
  }

  close(): void {
    this.#isClosed = true;
    for (const cancel of this.#subscriptions) cancel();
    for (const finish of this.#open.keys()) finish(undefined);
    this.#retrier.close();
  }
}
