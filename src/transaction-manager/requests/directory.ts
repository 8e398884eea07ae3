// The client of the cluster's directory, which records the node that serves each shard. Any coordinator node can report
// that status, so this client asks them in rotation. Only the leader accepts a command to move shards. Messages may be
// lost, so every question is repeated until it is answered or its timeout passes.

import {
  type ClusterStatus,
  DIRECTORY,
  DIRECTORY_REPLIES,
  type DirectoryReply,
} from '../../protocol/directory-messages.js';
import { cancelled, onAbort } from '../../runtime/abort.js';
import type { NodeId } from '../../runtime/network.js';
import { Requests } from '../../runtime/requests.js';
import { NO_BACKOFF, Retrier } from '../../runtime/retrier.js';
import type { Cancel, ClientRuntime } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';

const RETRY_MS = 50;
/** A command is sent again once in this many retries, and whenever the leader changes. */
const COMMAND_RETRIES = 5;

export type DirectoryCommand =
  { type: 'move'; shard: number; node: NodeId; standbys?: NodeId[] } | { type: 'drain' | 'undrain'; node: NodeId };

export class Directory {
  readonly #runtime: ClientRuntime;
  readonly #coordinators: () => readonly NodeId[];
  readonly #retrier: Retrier;
  readonly #requests: Requests<NodeId, DirectoryReply>;
  /** Each ends one call in progress with an error. */
  readonly #aborts = new Set<(error: SprintError) => void>();
  readonly #stopListening: Cancel;
  #latest: ClusterStatus | undefined;
  #failure: SprintError | undefined;
  #nextCoordinator = 0;

  constructor(
    runtime: ClientRuntime,
    coordinators: () => readonly NodeId[],
    onStatus: (status: ClusterStatus) => void,
  ) {
    this.#runtime = runtime;
    this.#coordinators = coordinators;
    this.#retrier = new Retrier(runtime.clock);
    this.#requests = new Requests(this.#retrier, runtime.random);
    this.#stopListening = runtime.network.listen(DIRECTORY_REPLIES, (from, reply) => {
      if (reply.type !== 'status') return this.#requests.deliver(reply.request, from, reply);
      this.#latest = reply.status;
      onStatus(reply.status);
      // A status is fresh enough for every call that began before it was requested, whichever poll asked for it.
      this.#requests.deliverUpTo(reply.request, from, reply);
    });
  }

  /** The last status that has arrived. It may be of any age. */
  get latest(): ClusterStatus | undefined {
    return this.#latest;
  }

  /** Asks the next coordinator node for the status, once. The answer, if one comes, goes to `onStatus`. */
  poll(): void {
    const coordinators = this.#coordinators();
    const node = coordinators[this.#nextCoordinator++ % coordinators.length];
    if (node !== undefined)
      this.#runtime.network.send(node, DIRECTORY, { type: 'status', request: this.#requests.newId() });
  }

  /** Waits for a status that was requested after this call began, and that `wanted` accepts. */
  async status(
    timeoutMs: number,
    wanted: (status: ClusterStatus) => boolean = () => true,
    signal?: AbortSignal,
  ): Promise<ClusterStatus> {
    let seen: ClusterStatus | undefined;
    const found = await this.#request(
      timeoutMs,
      () => this.poll(),
      (reply) => {
        if (reply.type !== 'status') return undefined;
        seen = reply.status;
        return wanted(seen) ? seen : undefined;
      },
      signal,
    );
    if (found !== undefined) return found;
    throw new SprintError('UNAVAILABLE', `${this.#explain(seen)} Waited ${timeoutMs} ms.`);
  }

  /** Sends a command to the leader, and waits until the leader has carried it out or refused it. */
  async command(command: DirectoryCommand, timeoutMs: number, signal?: AbortSignal): Promise<void> {
    let leader: NodeId | null | undefined;
    const answer = await this.#request(
      timeoutMs,
      (request, retry) => {
        const current = this.#latest?.leader;
        const due = retry % COMMAND_RETRIES === 0;
        if (due || current == null) this.poll();
        if (current != null && (due || current !== leader)) {
          this.#runtime.network.send(current, DIRECTORY, { ...command, request });
        }
        leader = current;
      },
      (reply) => (reply.type === 'status' ? undefined : reply),
      signal,
    );
    if (answer?.type === 'refused') throw new SprintError(answer.code, answer.message);
    if (answer === undefined) {
      throw new SprintError('TIMEOUT', `The ${command.type} did not end within ${timeoutMs} ms. Check the status.`);
    }
  }

  /** Makes every current and future call fail with the error. */
  close(error: SprintError): void {
    this.#failure ??= error;
    this.#stopListening();
    this.#retrier.close();
    for (const abort of this.#aborts) abort(error);
  }

  /** Repeats `send` until `accept` turns a reply into a result. Resolves to undefined if the timeout passes first. */
  #request<Result>(
    timeoutMs: number,
    send: (request: number, retry: number) => void,
    accept: (reply: DirectoryReply) => Result | undefined,
    signal: AbortSignal | undefined,
  ): Promise<Result | undefined> {
    const stopped = (): SprintError => cancelled(signal, 'has stopped waiting. What the cluster has begun goes on');
    if (this.#failure !== undefined) return Promise.reject(this.#failure);
    if (signal?.aborted) return Promise.reject(stopped());
    const { clock } = this.#runtime;
    const deadlineMs = clock.nowMs() + timeoutMs;
    return new Promise((resolve, reject) => {
      let retry = 0;
      const finish = (result: Result | undefined): void => {
        end();
        stopListening();
        this.#aborts.delete(reject);
        resolve(result);
      };
      const stopListening = onAbort(signal, () => {
        reject(stopped());
        finish(undefined);
      });
      this.#aborts.add(reject);
      const end = this.#requests.start(
        (request) => (retry === 0 || clock.nowMs() < deadlineMs ? send(request, retry++) : finish(undefined)),
        (_from, reply) => {
          const result = accept(reply);
          if (result !== undefined) finish(result);
        },
        RETRY_MS,
        NO_BACKOFF,
      );
    });
  }

  #explain(status: ClusterStatus | undefined): string {
    if (status === undefined) {
      return `No coordinator node answered (${this.#coordinators().join(', ')}). Start the cluster with "sprintdb up".`;
    }
    const unserved = status.shards.filter(({ node }) => node === null).map(({ id }) => id);
    const down = status.nodes.filter(({ up }) => !up).map(({ name }) => name);
    return `No node serves shard ${unserved.join(', ')}.${down.length > 0 ? ` Start these nodes: ${down.join(', ')}.` : ''}`;
  }
}
