// Implements `Network` between processes, as MessagePack over WebSockets. Each peer gets one frame for each turn of the
// event loop. A node is dialled when there is something to send to it. A client is answered on the connection that it
// opened.

import * as v from 'valibot';
import { decodeFrame, encodeFrames, fitsService } from '../frames.js';
import type { Network, NodeId, Service } from '../network.js';
import { Dispatcher } from '../process/dispatcher.js';
import type { RealClock } from '../process/real-clock.js';
import type { WorkQueue } from '../process/work-queue.js';
import type { Cancel, Logger, Meter } from '../runtime.js';
import { AddressBook, type Addresses, MAX_NODES } from './address-book.js';
import { type Connection, PING_MS } from './connection.js';
import { type Credentials, type DialResult, dial } from './dial.js';
import {
  addressShape,
  differentCluster,
  differentSettings,
  type Hello,
  isClient,
  nameShape,
  PROTOCOL_VERSION,
  Refusal,
  type SharedSettings,
} from './handshake.js';
import { Peer } from './peer.js';

/** All that is needed to reach a cluster. It can be handed to another thread. */
export interface DialSettings extends Credentials {
  readonly self: NodeId;
  readonly addresses: Addresses;
  readonly terms: SharedSettings;
  /** What a client that calls must agree on, if that is less than `terms`. */
  readonly clientTerms?: SharedSettings;
}

export interface SocketNetworkParts {
  readonly queue: WorkQueue;
  readonly clock: RealClock;
  readonly logger: Logger;
  readonly meter: Meter;
  /** The identity of the cluster, once this process knows it. */
  identity(): string | undefined;
  onIdentity(identity: string): void;
  onRefusal(peer: NodeId, refusal: Refusal): void;
}

const greeting = v.object({
  identity: v.optional(nameShape),
  addresses: v.pipe(v.array(v.tuple([nameShape, addressShape])), v.maxLength(MAX_NODES)),
});

type Greeting = v.InferOutput<typeof greeting>;

/** A node's first message on each connection. It is sent again when its contents change. */
const GREETINGS: Service<Greeting> = { name: 'greeting', senders: 'nodes', schema: greeting };

export class SocketNetwork extends Dispatcher implements Network {
  readonly self: NodeId;
  readonly #settings: DialSettings;
  readonly #parts: SocketNetworkParts;
  readonly #address: string | undefined;
  readonly #book: AddressBook;
  readonly #peers = new Map<NodeId, Peer>();
  #unflushed: Peer[] = [];
  #greetedIdentity: string | undefined;
  #closed = false;

  constructor(settings: DialSettings, parts: SocketNetworkParts) {
    super();
    this.self = settings.self;
    this.#settings = settings;
    this.#parts = parts;
    this.#address = settings.addresses[settings.self];
    this.#book = new AddressBook(settings.addresses, this.#address === undefined);
    this.listen(GREETINGS, (from, message) => this.#onGreeting(from, message));
    parts.clock.every(PING_MS, () => {
      for (const peer of this.#peers.values()) peer.ping(isClient(this.self));
      if (parts.identity() !== this.#greetedIdentity) this.#greetAll();
    });
  }

  send<Message>(to: NodeId, service: Service<Message>, message: Message): void {
    if (this.#closed) return;
    if (to === this.self) {
      this.#parts.queue.push(() => this.listenerOf(service.name)?.receive(to, message));
      return;
    }
    const peer = this.#reach(to);
    if (!peer) return;
    if (peer.outbox.length === 0 && this.#unflushed.push(peer) === 1) this.#parts.queue.last(this.flush);
    peer.outbox.push(service.name, message);
    this.#parts.meter.count('messages_sent', 1, service.name);
  }

  unsentBytes(to: NodeId): number {
    return this.#peers.get(to)?.unsentBytes ?? 0;
  }

  /** Dials ahead of the first message. */
  connect(node: NodeId): void {
    this.#reach(node)?.connect();
  }

  connectedPeers(): NodeId[] {
    return [...this.#peers].filter(([, peer]) => peer.isConnected).map(([name]) => name);
  }

  addressOf(node: NodeId): string | undefined {
    return this.#book.addressOf(node);
  }

  /** Takes the addresses of a configuration that was read again. */
  configure(addresses: Addresses): void {
    this.#changeBook(() => this.#book.configure(addresses));
    this.#greetAll();
  }

  /** Returns the reason to refuse a caller whose token has been accepted, if there is one. */
  checkHello(hello: Hello): Refusal | undefined {
    const { terms, clientTerms = terms } = this.#settings;
    const mismatch = differentSettings(isClient(hello.from) ? clientTerms : terms, hello);
    if (mismatch) return mismatch;
    if (hello.to !== this.self) {
      return new Refusal('CONFIG', `the node there is ${this.self}, not ${hello.to}. Check the addresses.`);
    }
    if (hello.from === this.self) return new Refusal('CONFIG', `two nodes are named ${this.self}. Rename one.`);
    const address = this.#book.configuredAddressOf(hello.from);
    // A replaced node that comes back would otherwise be sent what is meant for its successor.
    if (address !== undefined && address !== hello.address) {
      return new Refusal(
        'CONFIG',
        `it has ${hello.from} at ${address}, not at ${hello.address}. Give every node the same configuration; if ${hello.from} was replaced, stop the old one.`,
      );
    }
    return differentCluster(this.#parts.identity(), hello.identity);
  }

  accept({ from, address }: Hello, connection: Connection): void {
    if (this.#closed) {
      connection.close();
      return;
    }
    if (address !== undefined && !isClient(from) && this.#book.claim(from, address)) this.#greetAll();
    (this.#peers.get(from) ?? this.#addPeer(from)).attach(connection, true);
  }

  /** Messages that were already sent are flushed first, as far as the sockets accept them at once. */
  override close(): void {
    this.flush();
    this.#closed = true;
    super.close();
    for (const peer of this.#peers.values()) peer.reset();
    this.#peers.clear();
  }

  #reach(name: NodeId): Peer | undefined {
    return this.#peers.get(name) ?? (this.#book.addressOf(name) === undefined ? undefined : this.#addPeer(name));
  }

  #addPeer(name: NodeId): Peer {
    const { clock, logger, meter } = this.#parts;
    const fromClient = isClient(name);
    const peer = new Peer({
      clock,
      dial: (done) => this.#dial(name, done),
      opened: () => this.#greet(name),
      frame: (bytes) => this.#onFrame(name, peer, fromClient, bytes),
      lost: (silent) => {
        const canDial = this.#book.addressOf(name) !== undefined;
        if (!canDial) this.#peers.delete(name);
        // A node that runs a long query is silent too, and must not be reported as gone.
        if (!silent || !canDial) clock.post(() => this.disconnected(name));
      },
      faulted: (fault) => {
        meter.count('bad_frames');
        logger.warn({ peer: name, fault }, 'Closed a connection that broke the protocol');
      },
      refused: (refusal) => this.#parts.onRefusal(name, refusal),
    });
    this.#peers.set(name, peer);
    return peer;
  }

  #dial(to: NodeId, done: (result: DialResult) => void): Cancel | undefined {
    const address = this.#book.addressOf(to);
    if (address === undefined) return undefined;
    const hello: Hello = {
      version: PROTOCOL_VERSION,
      from: this.self,
      to,
      address: this.#address,
      identity: this.#parts.identity(),
      terms: this.#settings.terms,
    };
    return dial(address, hello, this.#settings, done);
  }

  /** Writes this turn's messages to the sockets. The work queue calls it when the turn ends. */
  readonly flush = (): void => {
    const { meter } = this.#parts;
    const peers = this.#unflushed;
    this.#unflushed = [];
    for (const peer of peers) {
      const items = peer.outbox;
      peer.outbox = [];
      for (const frame of encodeFrames(items, this.#onUnsendable)) {
        if (peer.send(frame)) {
          meter.count('frames_sent');
          meter.count('bytes_sent', frame.length);
        } else {
          meter.count('frames_dropped');
        }
      }
    }
  };

  readonly #onUnsendable = (service: unknown): void => {
    this.#parts.logger.error({ service }, 'Dropped a message that is too large or cannot be encoded');
  };

  #onFrame(from: NodeId, peer: Peer, fromClient: boolean, bytes: Uint8Array): string | undefined {
    const items = decodeFrame(bytes);
    if (!items) return 'a malformed frame';
    // A handler can close the connection, as the one for a greeting from another cluster does.
    for (let index = 0; index < items.length && peer.isConnected; index += 2) {
      const name = items[index];
      if (typeof name !== 'string') return 'a malformed frame';
      const listener = this.listenerOf(name);
      if (!listener) continue;
      const message = items[index + 1];
      if (fromClient && listener.service.senders === 'nodes') return `a client's message to ${name}`;
      if (!fitsService(listener.service, message)) return `a malformed message to ${name}`;
      listener.receive(from, message);
    }
    return undefined;
  }

  #greet(name: NodeId): void {
    if (this.#address === undefined) return;
    const message: Greeting = { identity: this.#parts.identity(), addresses: this.#book.knownDirectly() };
    // The greeting goes ahead of the waiting frames, so that the peer knows which cluster they come from before it
    // acts.
    for (const frame of encodeFrames([GREETINGS.name, message], this.#onUnsendable)) this.#peers.get(name)?.send(frame);
  }

  #greetAll(): void {
    this.#greetedIdentity = this.#parts.identity();
    for (const name of this.connectedPeers()) this.#greet(name);
  }

  #onGreeting(from: NodeId, { identity, addresses }: Greeting): void {
    const refusal = differentCluster(this.#parts.identity(), identity);
    if (refusal) {
      this.#peers.get(from)?.reset();
      this.#parts.onRefusal(from, refusal);
      return;
    }
    if (identity !== undefined && this.#parts.identity() === undefined) this.#parts.onIdentity(identity);
    this.#changeBook(() => this.#book.report(from, addresses));
  }

  /** Applies a change to the address book, and closes the connections to nodes whose address it changes. */
  #changeBook(change: () => void): void {
    const before = [...this.#peers].map(([name, peer]) => ({ name, peer, address: this.#book.addressOf(name) }));
    change();
    for (const { name, peer, address } of before) {
      if (address !== undefined && address !== this.#book.addressOf(name)) peer.reset();
    }
  }
}
