// Asks data nodes what they are doing, and tells them to cancel transactions. Each question is repeated until it is
// answered. The repeats also go through the coordinator nodes, which can reach a node that is running a statement.

import {
  INSPECTION,
  INSPECTION_REPLIES,
  type InspectionReply,
  MAX_CANCELLED_IDS,
  type Question,
  type Ran,
  RELAYS,
} from '../../protocol/inspection-messages.js';
import { chunksOf } from '../../query/plan.js';
import { onAbort } from '../../runtime/abort.js';
import type { NodeId } from '../../runtime/network.js';
import { Requests } from '../../runtime/requests.js';
import { Retrier } from '../../runtime/retrier.js';
import type { Cancel, ClientRuntime } from '../../runtime/runtime.js';

const FIRST_RETRY_MS = 50;
const LAST_RETRY_MS = 200;
/** How long the client keeps trying to stop a statement that it has cancelled. After that, the deadline stops it. */
const INTERRUPT_MS = 10_000;
const MAX_INTERRUPTS = 4096;

export class Inspections {
  readonly #runtime: ClientRuntime;
  readonly #coordinators: () => readonly NodeId[];
  readonly #retrier: Retrier;
  /** It is made when it is first needed, since most clients never ask. */
  #requests: Requests<NodeId, InspectionReply> | undefined;
  /** Each ends one question that is under way. */
  readonly #finishes = new Set<() => void>();
  /** The ids to send to each node once the present input is handled. One signal may cancel a thousand calls. */
  readonly #interrupts = new Map<NodeId, string[]>();
  readonly #stopListening: Cancel;
  #closed = false;

  constructor(runtime: ClientRuntime, coordinators: () => readonly NodeId[]) {
    this.#runtime = runtime;
    this.#coordinators = coordinators;
    this.#retrier = new Retrier(runtime.clock);
    this.#stopListening = runtime.network.listen(INSPECTION_REPLIES, (from, reply) =>
      this.#requests?.deliver(reply.request, from, reply),
    );
  }

  /** Resolves to undefined if the node has not answered within `waitMs`, or if the signal or `close` comes first. */
  ask(node: NodeId, question: Question, waitMs: number, signal?: AbortSignal): Promise<InspectionReply | undefined> {
    if (this.#closed || signal?.aborted) return Promise.resolve(undefined);
    const { clock, network, random } = this.#runtime;
    this.#requests ??= new Requests(this.#retrier, random);
    const requests = this.#requests;
    return new Promise((resolve) => {
      let isRepeat = false;
      const send = (request: number): void => {
        const inquiry = { type: 'ask', request, question } as const;
        network.send(node, INSPECTION, inquiry);
        if (isRepeat) for (const relay of this.#coordinators()) network.send(relay, RELAYS, { node, inquiry });
        isRepeat = true;
      };
      const finish = (reply?: InspectionReply): void => {
        for (const stop of stops) stop();
        this.#finishes.delete(finish);
        resolve(reply);
      };
      const backoff = (lastMs: number): number => Math.min(2 * lastMs, LAST_RETRY_MS);
      const stops = [
        requests.start(send, (_, reply) => finish(reply), FIRST_RETRY_MS, backoff),
        clock.after(waitMs, () => finish()),
        onAbort(signal, finish),
      ];
      this.#finishes.add(finish);
    });
  }

  /** Stops a transaction of this client on a node, even in the middle of a statement. Nothing waits for that. */
  interrupt(node: NodeId | undefined, id: string): void {
    if (node === undefined || this.#finishes.size >= MAX_INTERRUPTS) return;
    if (this.#interrupts.get(node)?.push(id)) return;
    this.#interrupts.set(node, [id]);
    this.#runtime.clock.defer(() => {
      for (const ids of chunksOf(this.#interrupts.get(node) ?? [], MAX_CANCELLED_IDS))
        void this.ask(node, { type: 'cancel', ids }, INTERRUPT_MS);
      this.#interrupts.delete(node);
    });
  }

  /** The report may be lost. */
  report(node: NodeId, ran: Ran): void {
    this.#runtime.network.send(node, INSPECTION, ran);
  }

  close(): void {
    this.#closed = true;
    this.#stopListening();
    this.#retrier.close();
    for (const finish of this.#finishes) finish();
  }
}
