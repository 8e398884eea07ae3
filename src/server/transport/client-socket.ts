// Hrana over WebSocket: one client's socket, with its greeting, its back-pressure and its end.

import type { Socket } from 'node:net';
import type { WebSocket } from 'ws';
import { SprintError } from '../../runtime/sprint-error.js';
import { clearTimeout, setImmediate, setTimeout } from '../../runtime/timers.js';
import { BUDGET_IS_FULL, MAX_PENDING_REQUESTS, MAX_UNSENT_BYTES } from '../limits.js';
import { json } from '../protocol/json.js';
import { type Encoded, type Encoding, type Response, type SocketRequest, Violation } from '../protocol/messages.js';
import { protobufEncoding } from '../protocol/protobuf.js';
import type { Streams } from '../streams/stream.js';
import { accessWith, type Tokens } from './access.js';
import type { Batons } from './batons.js';
import { SocketSession } from './socket-session.js';

/** In the order of preference. Each version contains those before it, so the server need not tell them apart. */
export const SUBPROTOCOLS = ['hrana3-protobuf', 'hrana3', 'hrana2', 'hrana1'];

/** What a caller may take before it has shown a token. */
const HELLO_MS = 5000;
const HELLO_BYTES = 128 * 1024;

const GOING_AWAY = 1001;
const PROTOCOL_ERROR = 1002;
const POLICY_VIOLATION = 1008;
const INTERNAL_ERROR = 1011;
/** The protocol allows 123 bytes. */
const MAX_REASON_CHARACTERS = 120;

export interface SocketParts {
  readonly streams: Streams;
  readonly batons: Batons;
  readonly tokens: Tokens;
}

export class ClientSocket {
  readonly #webSocket: WebSocket;
  readonly #socket: Socket;
  readonly #parts: SocketParts;
  readonly #encoding: Encoding;
  readonly #helloTimer: NodeJS.Timeout;
  #session: SocketSession | undefined;
  #pending = 0;
  /** The part of the budget that stands for the replies which the socket has not taken yet. */
  #unsentBytes = 0;
  #isCorked = false;
  #hasEnded = false;
  /** How many bytes had been received and sent at the last ping. */
  #trafficAtPing = -1;

  constructor(webSocket: WebSocket, socket: Socket, parts: SocketParts) {
    this.#webSocket = webSocket;
    this.#socket = socket;
    this.#parts = parts;
    this.#encoding = webSocket.protocol === 'hrana3-protobuf' ? protobufEncoding : json;
    this.#helloTimer = setTimeout(() => this.#end(POLICY_VIOLATION, 'No hello came.'), HELLO_MS);
    const limitGreeting = (): void => {
      if (this.#session) socket.off('data', limitGreeting);
      else if (socket.bytesRead > HELLO_BYTES) webSocket.terminate();
    };
    socket.on('data', limitGreeting).on('drain', () => this.#regulate());
    webSocket.on('message', (data, isBinary) => this.#onMessage(data as Buffer, isBinary));
    // After an error, the library closes the socket with the right code.
    webSocket.on('error', () => this.#release()).on('close', () => this.#release());
  }

  /** Every request has been answered, and every cursor has been closed. */
  get isQuiet(): boolean {
    return this.#hasEnded || (this.#pending === 0 && this.#unsentBytes === 0 && !this.#session?.hasCursors);
  }

  /** Ends a socket that has neither sent nor taken a byte since the last call, unless the server is the one who is late. */
  ping(): void {
    const { bytesRead, bytesWritten, writableLength } = this.#socket;
    const isWaitedFor = !this.#webSocket.isPaused || writableLength > 0;
    const traffic = bytesRead + (writableLength > 0 ? bytesWritten - writableLength : 0);
    if (isWaitedFor && traffic === this.#trafficAtPing) this.#webSocket.terminate();
    else this.#webSocket.ping();
    this.#trafficAtPing = traffic;
  }

  goAway(): void {
    this.#end(GOING_AWAY, 'The server is stopping.');
  }

  #onMessage(bytes: Buffer, isBinary: boolean): void {
    if (this.#hasEnded) return;
    try {
      if (isBinary !== this.#encoding.isBinary)
        throw new Violation(`This subprotocol takes ${isBinary ? 'text' : 'binary'} frames.`);
      const message = this.#encoding.readMessage(bytes);
      if (message.type === 'hello') this.#onHello(message.token);
      else this.#onRequest(message.id, message.request, bytes.length);
    } catch (error) {
      this.#fail(error);
    }
  }

  #onHello(token: string | undefined): void {
    const { streams, batons, tokens } = this.#parts;
    try {
      const access = accessWith(tokens, token);
      this.#session ??= new SocketSession(streams, batons, this.#encoding, access);
      if (access.readOnly !== this.#session.access.readOnly)
        throw new SprintError('AUTH', 'A WebSocket cannot change from one token to the other. Open another.');
    } catch (error) {
      const refusal = streams.report(error);
      this.#send(this.#encoding.hello(refusal));
      this.#end(POLICY_VIOLATION, refusal.message);
      return;
    }
    clearTimeout(this.#helloTimer);
    this.#send(this.#encoding.hello(undefined));
  }

  #onRequest(id: number, request: SocketRequest, bytes: number): void {
    const { streams } = this.#parts;
    const { budget } = streams.context;
    if (this.#session === undefined) throw new Violation('The first message must be a hello.');
    const isAdmitted = budget.admits(bytes);
    const respond = (response: Response): void => {
      this.#pending--;
      budget.bytes -= bytes;
      try {
        this.#send(this.#encoding.response(id, response));
      } catch (error) {
        this.#fail(error);
      }
    };
    this.#pending++;
    budget.bytes += bytes;
    try {
      if (!isAdmitted) throw new SprintError('LIMIT', BUDGET_IS_FULL);
      this.#session.handle(request, respond);
    } catch (error) {
      if (error instanceof Violation) this.#fail(error);
      respond(streams.report(error));
    }
    if (this.#pending >= MAX_PENDING_REQUESTS || budget.isFull) this.#regulate();
  }

  /** The replies of one turn of the event loop leave in one write. */
  #send(message: Encoded): void {
    if (this.#hasEnded) return;
    if (!this.#isCorked) {
      this.#isCorked = true;
      this.#socket.cork();
      setImmediate(this.#flush);
    }
    this.#webSocket.send(message);
  }

  readonly #flush = (): void => {
    this.#isCorked = false;
    this.#socket.uncork();
    this.#regulate();
  };

  /** Stops reading while too much is pending or unsent, so that TCP slows the client down. */
  #regulate(): void {
    const { budget } = this.#parts.streams.context;
    const unsentBytes = this.#hasEnded ? 0 : this.#webSocket.bufferedAmount;
    budget.bytes += unsentBytes - this.#unsentBytes;
    this.#unsentBytes = unsentBytes;
    const isCrowded = this.#pending >= (budget.isFull ? 1 : MAX_PENDING_REQUESTS) || unsentBytes >= MAX_UNSENT_BYTES;
    if (isCrowded && !this.#hasEnded) this.#webSocket.pause();
    else if (this.#webSocket.isPaused) this.#webSocket.resume();
  }

  #fail(error: unknown): void {
    const { message } = this.#parts.streams.report(error);
    this.#end(error instanceof Violation ? PROTOCOL_ERROR : INTERNAL_ERROR, message);
  }

  #end(code: number, reason: string): void {
    this.#release();
    this.#webSocket.close(code, reason.replace(/[^ -~]/g, '?').slice(0, MAX_REASON_CHARACTERS));
  }

  /** Rolls back the socket's transactions. */
  #release(): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    clearTimeout(this.#helloTimer);
    this.#session?.close();
    this.#regulate();
  }
}
