// The state kept for one other process: the connections to it, and the frames that wait to be sent. A peer dials when
// it has something to send and no connection. Either end may dial, and both send on the newest connection.

import type { Cancel, Clock } from '../runtime.js';
import { Connection } from './connection.js';
import type { DialResult } from './dial.js';
import { Refusal } from './handshake.js';

/** Frames are dropped while more than this is unsent, so that a stalled peer cannot fill this process's memory. */
const MAX_BUFFERED_BYTES = 64 * 2 ** 20;
const FIRST_RETRY_MS = 10;
const LAST_RETRY_MS = 200;
const REFUSED_RETRY_MS = 1000;

export interface PeerHost {
  readonly clock: Clock;
  /** Starts to dial. Returns undefined if the peer has no known address. */
  dial(done: (result: DialResult) => void): Cancel | undefined;
  opened(): void;
  frame(bytes: Uint8Array): string | undefined;
  /** The last connection closed, or a dial failed. */
  lost(silent: boolean): void;
  faulted(fault: string): void;
  refused(refusal: Refusal): void;
}

export class Peer {
  /** The messages of this turn of the event loop, each after the name of its service. */
  outbox: unknown[] = [];
  readonly #host: PeerHost;
  /** The open connections, oldest first. Each end has dialled at most one of them. */
  #connections: { readonly connection: Connection; readonly inbound: boolean }[] = [];
  #waiting: Uint8Array[] = [];
  #waitingBytes = 0;
  #cancelDial: Cancel | undefined;
  #retryMs = FIRST_RETRY_MS;
  #nextDialMs = 0;

  constructor(host: PeerHost) {
    this.#host = host;
  }

  get isConnected(): boolean {
    return this.#connections.length > 0;
  }

  get unsentBytes(): number {
    return this.#connections.at(-1)?.connection.bufferedBytes ?? this.#waitingBytes;
  }

  /** Returns false if the frame was dropped. */
  send(frame: Uint8Array): boolean {
    if (this.unsentBytes > MAX_BUFFERED_BYTES) return false;
    const connection = this.#connections.at(-1)?.connection;
    if (connection) {
      connection.send(frame);
    } else {
      this.#waiting.push(frame);
      this.#waitingBytes += frame.length;
      this.connect();
    }
    return true;
  }

  connect(): void {
    if (this.isConnected || this.#cancelDial) return;
    const { clock } = this.#host;
    const delayMs = this.#nextDialMs - clock.nowMs();
    if (delayMs > 0) this.#cancelDial = clock.after(delayMs, () => this.#dial());
    else this.#dial();
  }

  attach(connection: Connection, inbound: boolean): void {
    // An end dials again only if it considers its earlier connection dead, so that one is closed.
    for (const old of this.#connections) if (old.inbound === inbound) old.connection.close();
    this.#connections = [...this.#connections.filter((old) => old.inbound !== inbound), { connection, inbound }];
    this.#retryMs = FIRST_RETRY_MS;
    connection.start({
      frame: this.#host.frame,
      closed: ({ silent, fault }) => {
        this.#connections = this.#connections.filter((open) => open.connection !== connection);
        this.#nextDialMs = this.#host.clock.nowMs() + FIRST_RETRY_MS;
        if (fault !== undefined) this.#host.faulted(fault);
        if (!this.isConnected) this.#host.lost(silent);
      },
    });
    this.#host.opened();
    for (const frame of this.#takeWaiting()) connection.send(frame);
  }

  ping(asClient: boolean): void {
    for (const { connection } of this.#connections) connection.ping(asClient);
  }

  /** Closes the connections, and drops the waiting frames. A later message dials again. */
  reset(): void {
    this.#cancelDial?.();
    this.#cancelDial = undefined;
    this.#takeWaiting();
    for (const { connection } of this.#connections.splice(0)) connection.close();
  }

  #dial(): void {
    this.#cancelDial = this.isConnected ? undefined : this.#host.dial((result) => this.#onDialled(result));
    if (!this.#cancelDial) this.#takeWaiting();
  }

  #onDialled(result: DialResult): void {
    this.#cancelDial = undefined;
    if (result instanceof Connection) {
      this.attach(result, false);
      return;
    }
    this.#takeWaiting();
    this.#nextDialMs = this.#host.clock.nowMs() + (result instanceof Refusal ? REFUSED_RETRY_MS : this.#retryMs);
    this.#retryMs = Math.min(2 * this.#retryMs, LAST_RETRY_MS);
    if (result instanceof Refusal) this.#host.refused(result);
    if (!this.isConnected) this.#host.lost(result === 'silent');
  }

  #takeWaiting(): Uint8Array[] {
    this.#waitingBytes = 0;
    return this.#waiting.splice(0);
  }
}
