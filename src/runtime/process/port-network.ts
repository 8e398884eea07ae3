// Lets a worker thread be a member of another thread's `LocalNetwork`, over a message port.

import type { MessagePort } from 'node:worker_threads';
import { decode, encode } from '../codec.js';
import type { Network, NodeId, Service } from '../network.js';
import { Dispatcher } from './dispatcher.js';
import { LocalNetwork } from './local-network.js';
import type { WorkQueue } from './work-queue.js';

/** `peer` is the sender or the receiver, whichever is not the worker. */
type Envelope = readonly [peer: NodeId, service: string, message: unknown];

/** The worker's end. */
export class PortNetwork extends Dispatcher implements Network {
  readonly self: NodeId;
  readonly #port: MessagePort;

  constructor(self: NodeId, queue: WorkQueue, port: MessagePort) {
    super();
    this.self = self;
    this.#port = port;
    listen(port, ([from, service, message]) => queue.push(() => this.listenerOf(service)?.receive(from, message)));
  }

  send<Message>(to: NodeId, service: Service<Message>, message: Message): void {
    post(this.#port, [to, service.name, message]);
  }

  override close(): void {
    super.close();
    this.#port.close();
  }
}

/** Stands for the worker among the `members`, until the port closes. */
export class PortRelay extends LocalNetwork {
  readonly #port: MessagePort;

  constructor(self: NodeId, queue: WorkQueue, members: Map<NodeId, LocalNetwork>, port: MessagePort) {
    super(self, queue, members);
    this.#port = port;
    listen(port, ([to, name, message]) => this.send(to, { name }, message));
    port.once('close', () => this.close());
  }

  protected override deliver(from: NodeId, service: string, message: unknown): void {
    post(this.#port, [from, service, message]);
  }
}

/** Cloning the message instead would turn its Buffers into plain arrays, and copy the whole of their pools. */
function post(port: MessagePort, envelope: Envelope): void {
  const { buffer } = new Uint8Array(encode(envelope));
  port.postMessage(buffer, [buffer]);
}

function listen(port: MessagePort, receive: (envelope: Envelope) => void): void {
  port.on('message', (buffer: ArrayBuffer) => receive(decode(Buffer.from(buffer)) as Envelope));
}
