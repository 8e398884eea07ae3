// One open WebSocket to another process, whichever end opened it. It closes itself if the other end stays silent.

import type { Socket } from 'node:net';
import type { WebSocket } from 'ws';
import { MAX_FRAME_BYTES } from '../frames.js';

export const SOCKET_OPTIONS = { maxPayload: MAX_FRAME_BYTES, perMessageDeflate: false } as const;

export const PING_MS = 2000;

/** Silence is counted in pings rather than in time, so that a stall of this process is not blamed on the other end. */
const MAX_SILENT_PINGS = 5;
/**
 * A node that runs a long statement is silent. If the client closed the connection, the node would wake up, conclude
 * that the client has gone, and abort its transactions. So a client waits until the supervisor would have replaced such
 * a node.
 */
const CLIENT_MAX_SILENT_PINGS = 25;

export interface ConnectionEvents {
  /** Handles a frame. Returns what is wrong with it, if anything is. */
  frame(bytes: Uint8Array): string | undefined;
  /** `fault` is set if this end closed the connection because of what the other end sent. */
  closed(cause: { readonly silent: boolean; readonly fault?: string }): void;
}

export class Connection {
  readonly #webSocket: WebSocket;
  readonly #socket: Socket;
  #events: ConnectionEvents | undefined;
  #bytesRead = 0;
  #silentPings = 0;

  constructor(webSocket: WebSocket, socket: Socket) {
    this.#webSocket = webSocket;
    this.#socket = socket;
    webSocket.on('message', (data, isBinary) => {
      const fault = isBinary ? this.#events?.frame(data as Buffer) : 'a text frame';
      if (fault !== undefined) this.#end({ silent: false, fault });
    });
    webSocket.on('error', (error) => this.#end({ silent: false, fault: error.message }));
    webSocket.on('close', () => this.#end({ silent: false }));
  }

  start(events: ConnectionEvents): void {
    this.#events = events;
  }

  get bufferedBytes(): number {
    return this.#webSocket.bufferedAmount;
  }

  send(frame: Uint8Array): void {
    this.#webSocket.send(frame);
  }

  /**
   * Sends a ping, or closes a silent connection. Any byte received counts as an answer, so that a large frame on a slow
   * network is not taken for silence.
   */
  ping(asClient: boolean): void {
    this.#silentPings = this.#socket.bytesRead === this.#bytesRead ? this.#silentPings + 1 : 0;
    this.#bytesRead = this.#socket.bytesRead;
    if (this.#silentPings >= (asClient ? CLIENT_MAX_SILENT_PINGS : MAX_SILENT_PINGS)) this.#end({ silent: true });
    else this.#webSocket.ping();
  }

  /** Closes the connection. No event follows. */
  close(): void {
    this.#events = undefined;
    this.#webSocket.terminate();
  }

  #end(cause: Parameters<ConnectionEvents['closed']>[0]): void {
    const events = this.#events;
    this.close();
    events?.closed(cause);
  }
}
