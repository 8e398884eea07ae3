// The client of the cluster's directory, which records the node that serves each shard. Any coordinator node can report
// that status, so this client asks them in rotation. Only the leader accepts a command to move shards. Messages may be
// lost, so every question is repeated until it is answered or its timeout passes.

import {
  type ClusterStatus,
  DIRECTORY,
  DIRECTORY_REPLIES,
  type DirectoryReply,
} from '../../protocol/directory-messages.js';
import type { NodeId } from '../../runtime/network.js';
import type { Cancel, ClientRuntime } from '../../runtime/runtime.js';
import { SprintError } from '../../runtime/sprint-error.js';

const RETRY_MS = 50;
/** A command is sent again once in this many retries, and whenever the leader changes. */
const COMMAND_RETRIES = 5;

export type DirectoryCommand = { type: 'move'; shard: number; node: NodeId } | { type: 'drain'; node: NodeId };

interface Waiter {
  /** Tells whether the reply ends the wait. */
  readonly accept: (reply: DirectoryReply) => boolean;
  readonly end: (error?: SprintError) => void;
}

export class Directory {
  readonly #runtime: ClientRuntime;
  readonly #coordinators: () => readonly NodeId[];
  readonly #waiters = new Set<Waiter>();
  readonly #stopListening: Cancel;
  #latest: ClusterStatus | undefined;
  #failure: SprintError | undefined;
  #nextRequest = 1;
  #nextCoordinator = 0;

  constructor(
    runtime: ClientRuntime,
    coordinators: () => readonly NodeId[],
    onStatus: (status: ClusterStatus) => void,
  ) {
    this.#runtime = runtime;
    this.#coordinators = coordinators;
    this.#stopListening = runtime.network.listen(DIRECTORY_REPLIES, (_from, reply) => {
      if (reply.type === 'status') {
        this.#latest = reply.status;
        onStatus(reply.status);
      }
      for (const waiter of this.#waiters) if (waiter.accept(reply)) waiter.end();
    });
  }

  /** Asks the next coordinator node for the status, once. The answer, if one comes, goes to `onStatus`. */
  poll(): void {
    const coordinators = this.#coordinators();
    const node = coordinators[this.#nextCoordinator++ % coordinators.length];
    if (node !== undefined)
      this.#runtime.network.send(node, DIRECTORY, { type: 'status', request: this.#nextRequest++ });
  }

  /** Waits for a status that was requested after this call began, and that `wanted` accepts. */
  async status(timeoutMs: number, wanted: (status: ClusterStatus) => boolean = () => true): Promise<ClusterStatus> {
    const first = this.#nextRequest;
    let found: ClusterStatus | undefined;
    let seen: ClusterStatus | undefined;
    await this.#wait(
      timeoutMs,
      () => this.poll(),
      (reply) => {
        if (reply.type !== 'status' || reply.request < first) return false;
        seen = reply.status;
        if (wanted(seen)) found = seen;
        return found !== undefined;
      },
    );
    if (found !== undefined) return found;
    throw new SprintError('UNAVAILABLE', `${this.#explain(seen)} Waited ${timeoutMs} ms.`);
  }

  /** Sends a command to the leader, and waits until the leader has carried it out or refused it. */
  async command(command: DirectoryCommand, timeoutMs: number): Promise<void> {
    const request = this.#nextRequest++;
    let answer: DirectoryReply | undefined;
    let leader: NodeId | null | undefined;
    await this.#wait(
      timeoutMs,
      (retry) => {
        const current = this.#latest?.leader;
        const due = retry % COMMAND_RETRIES === 0;
        if (due || current == null) this.poll();
        if (current != null && (due || current !== leader)) {
          this.#runtime.network.send(current, DIRECTORY, { ...command, request });
        }
        leader = current;
      },
      (reply) => {
        if (reply.type !== 'status' && reply.request === request) answer = reply;
        return answer !== undefined;
      },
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
    for (const waiter of this.#waiters) waiter.end(error);
  }

  #wait(timeoutMs: number, ask: (retry: number) => void, accept: Waiter['accept']): Promise<void> {
    if (this.#failure !== undefined) return Promise.reject(this.#failure);
    const { clock } = this.#runtime;
    const deadlineMs = clock.nowMs() + timeoutMs;
    return new Promise((resolve, reject) => {
      let retry = 0;
      const stop = clock.every(RETRY_MS, () => (clock.nowMs() < deadlineMs ? ask(++retry) : waiter.end()));
      const waiter: Waiter = {
        accept,
        end: (error) => {
          stop();
          this.#waiters.delete(waiter);
          if (error === undefined) resolve();
          else reject(error);
        },
      };
      this.#waiters.add(waiter);
      ask(0);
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
