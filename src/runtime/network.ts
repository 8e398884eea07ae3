// The interface for messages between named processes. A message may be lost, duplicated or reordered, so a sender that
// needs an answer has to send again. Within one process a message is passed by reference, and neither side may modify
// it.

import type { GenericSchema } from 'valibot';
import type { Cancel } from './cancel.js';

/** A node's name in the configuration, or the random name that a client chose for itself. */
export type NodeId = string;

/** The name that the application gave a client. It is part of the client's own name, so no request has to carry it. */
export function labelOf(client: NodeId): string {
  return client.replace(/^client\/[^/]*\//, '');
}

/** A named endpoint within a process, and the schema of the messages that it accepts. */
export interface Service<Message> {
  readonly name: string;
  /** Whether clients may send to it, or only the cluster's own nodes. */
  readonly senders: 'nodes' | 'anyone';
  /** Every message from another process is checked against this. A mismatch closes that connection. */
  readonly schema: GenericSchema<Message>;
}

export interface Network {
  readonly self: NodeId;
  /** Never blocks or throws. Sending to `self` works, and costs no encoding. */
  send<Message>(to: NodeId, service: Service<Message>, message: Message): void;
  /**
   * How many bytes, sent to the peer in earlier turns of the event loop, are still buffered in this process. A network
   * that buffers nothing lacks this method.
   */
  unsentBytes?(to: NodeId): number;
  /** A service has one listener at a time. Messages for a service without one are dropped. */
  listen<Message>(service: Service<Message>, receive: (from: NodeId, message: Message) => void): Cancel;
  /**
   * Reports that a connection closed or could not be made. It is only a hint: a peer that goes silent is not reported.
   */
  onDisconnect(listener: (peer: NodeId) => void): Cancel;
}
