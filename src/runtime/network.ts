// Messages between named processes. A message may be lost, repeated or overtaken, so whoever needs an
// answer sends again. Within a process it is passed by reference: neither side may change it.

import type { GenericSchema } from 'valibot';
import type { Cancel } from './cancel.js';

/** A node's name in the configuration, or the name that a client made up for itself. */
export type NodeId = string;

/** An address within a process, and the shape of what may be sent there. */
export interface Service<Message> {
  readonly name: string;
  /** Whether clients may send to it, or only the cluster's own nodes. */
  readonly senders: 'nodes' | 'anyone';
  /** Checked on all that arrives from another process. A mismatch closes that connection. */
  readonly schema: GenericSchema<Message>;
}

export interface Network {
  readonly self: NodeId;
  /** Never blocks or throws. Sending to `self` works, and costs no encoding. */
  send<Message>(to: NodeId, service: Service<Message>, message: Message): void;
  /** What earlier turns have sent to the peer, and is still in this process. Absent where nothing is buffered. */
  unsentBytes?(to: NodeId): number;
  /** A service has one listener at a time. Messages for a service without one are dropped. */
  listen<Message>(service: Service<Message>, receive: (from: NodeId, message: Message) => void): Cancel;
  /** A hint that a connection closed or could not be made. A silent peer gives none. */
  onDisconnect(listener: (peer: NodeId) => void): Cancel;
}
