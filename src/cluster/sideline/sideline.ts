// A data node's two ends of its sideline: one on the main thread, and one on the heartbeat thread. While a statement
// runs, the main thread takes its messages from inside SQLite, at the places where it checks the deadline.

import { MessageChannel, type MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import type { Inspector } from '../../resource-manager/inspection/inspector.js';
import type { Network, NodeId } from '../../runtime/network.js';
import type { Cancel, Clock } from '../../runtime/runtime.js';
import { watchForInterrupts } from '../../sqlite/interrupts.js';
import { FROM_SIDELINE, type Inward, type Outward, TO_SIDELINE } from './messages.js';

/** Once a step has run this long, the node asks at this interval whether its client is still there. */
const CHECK_MS = 100;
/** A coordinator node's word that a client has gone holds this long. It covers that client's queued requests too. */
const GONE_MS = 1000;
const MAX_UNREAD = 256;

/** What the heartbeat thread gets. */
export interface SidelineEnd {
  readonly port: MessagePort;
  /** One shared counter: the messages that the main thread has yet to take. */
  readonly unread: Int32Array;
}

/** Runs on the heartbeat thread. */
export function bridgeSideline({ port, unread }: SidelineEnd, network: Network, coordinators: readonly NodeId[]): void {
  network.listen(TO_SIDELINE, (_, message) => {
    if (Atomics.load(unread, 0) >= MAX_UNREAD) return;
    Atomics.add(unread, 0, 1);
    port.postMessage(message);
  });
  port.on('message', (message: Outward) => {
    for (const coordinator of coordinators) network.send(coordinator, FROM_SIDELINE, message);
  });
}

export class Sideline {
  readonly farEnd: SidelineEnd;
  readonly #port: MessagePort;
  readonly #clock: Clock;
  readonly #inspector: Inspector;
  readonly #majority: number;
  readonly #stopWatching: Cancel;
  /** The coordinator nodes that have lately reported a client gone. */
  #gone: { readonly client: NodeId; readonly untilMs: number; readonly witnesses: Set<NodeId> } | undefined;
  #checkedMs = 0;

  constructor(clock: Clock, inspector: Inspector, coordinators: readonly NodeId[]) {
    const { port1, port2 } = new MessageChannel();
    this.farEnd = { port: port2, unread: new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT)) };
    this.#port = port1.on('message', (message: Inward) => this.#receive(message));
    this.#clock = clock;
    this.#inspector = inspector;
    this.#majority = Math.floor(coordinators.length / 2) + 1;
    this.#stopWatching = watchForInterrupts(() => this.#look());
  }

  close(): void {
    this.#stopWatching();
    this.#port.close();
  }

  #look(): boolean {
    while (Atomics.load(this.farEnd.unread, 0) > 0) {
      const next = receiveMessageOnPort(this.#port);
      if (next === undefined) break;
      this.#receive(next.message as Inward);
    }
    const { running } = this.#inspector;
    if (running === undefined) return false;
    const nowMs = this.#clock.nowMs();
    const gone = this.#gone;
    if (gone?.client === running.from && nowMs < gone.untilMs && gone.witnesses.size >= this.#majority) {
      this.#inspector.abandon();
    } else if (nowMs - Math.max(running.stepStartedMs, this.#checkedMs) >= CHECK_MS) {
      this.#checkedMs = nowMs;
      this.#send({ type: 'check', client: running.from });
    }
    return this.#inspector.mustStop;
  }

  #receive(message: Inward): void {
    const { client } = message;
    Atomics.sub(this.farEnd.unread, 0, 1);
    if (message.type === 'inquiry') {
      const reply = this.#inspector.answer(client, message.inquiry, true);
      if (reply) this.#send({ type: 'reply', client, reply });
      return;
    }
    const nowMs = this.#clock.nowMs();
    if (this.#gone?.client !== client || nowMs >= this.#gone.untilMs)
      this.#gone = { client, untilMs: nowMs + GONE_MS, witnesses: new Set() };
    this.#gone.witnesses.add(message.coordinator);
  }

  #send(message: Outward): void {
    this.#port.postMessage(message);
  }
}
