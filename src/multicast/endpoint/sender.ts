// A client's side of multicast. It sends each message to the groups at which its protocol enters, until one has logged it.
// That group then sees to the others. The caller bounds how many messages are being sent.

import type { NodeId } from '../../runtime/network.js';
import { Retrier } from '../../runtime/retrier.js';
import type { Cancel, ClientRuntime } from '../../runtime/runtime.js';
import { destinationsOf } from '../envelope.js';
import { type Logged, type MulticastOptions, senderService, submissionService } from '../messages.js';
import type { Multicast, Ordered } from '../multicast.js';
import { PROTOCOLS } from '../protocols/protocols.js';

interface Entrance {
  readonly coordinators: readonly NodeId[];
  /** The node that last answered for the group. */
  leader: NodeId | undefined;
  /** The sequence numbers that are being sent to the group, in ascending order. */
  readonly sending: Set<number>;
}

export class MulticastSender implements Pick<Multicast, 'send'> {
  readonly #runtime: ClientRuntime;
  readonly #options: MulticastOptions;
  readonly #name: string;
  readonly #retrier: Retrier;
  readonly #entrances: readonly Entrance[];
  readonly #cancels = new Map<number, Cancel>();
  readonly #stopListening: Cancel;
  #sequence = 0;
  /** The latest time at which a group is known to refuse messages. It corrects a clock that is behind. */
  #forgottenMs = 0;

  constructor(runtime: ClientRuntime, options: MulticastOptions) {
    this.#runtime = runtime;
    this.#options = options;
    this.#name = runtime.random.token();
    this.#retrier = new Retrier(runtime.clock);
    this.#entrances = options.groups.map(({ coordinators }) => ({
      coordinators,
      leader: undefined,
      sending: new Set(),
    }));
    this.#stopListening = runtime.network.listen(senderService, (from, logged) => this.#onLogged(from, logged));
  }

  send(message: Ordered): Cancel {
    const { clock, network } = this.#runtime;
    const sequence = this.#sequence++;
    const sentMs = Math.max(Math.floor(clock.wallMs()), this.#forgottenMs + 1);
    const envelope = { sender: this.#name, sequence, sentMs, message };
    const groups = PROTOCOLS[this.#options.protocol].entrances(destinationsOf(message, this.#entrances.length));
    const entrances = groups.flatMap((group) => this.#entrances[group] ?? []);
    const transmit = (isRepeat: boolean): void => {
      for (const entrance of entrances) {
        const [floor = sequence] = entrance.sending;
        if (isRepeat) entrance.leader = undefined;
        for (const node of entrance.leader === undefined ? entrance.coordinators : [entrance.leader]) {
          network.send(node, submissionService, { type: 'submit', envelope, floor });
        }
      }
    };
    for (const { sending } of entrances) sending.add(sequence);
    transmit(false);
    const stopRepeating = this.#retrier.repeat(() => transmit(true));
    const cancel = (): void => {
      stopRepeating();
      this.#cancels.delete(sequence);
      for (const { sending } of entrances) sending.delete(sequence);
    };
    this.#cancels.set(sequence, cancel);
    return cancel;
  }

  close(): void {
    this.#stopListening();
    this.#retrier.close();
  }

  #onLogged(from: NodeId, { group, sender, sequences, forgottenMs }: Logged): void {
    const entrance = this.#entrances[group];
    if (entrance === undefined || sender !== this.#name) return;
    entrance.leader = from;
    this.#forgottenMs = Math.max(this.#forgottenMs, forgottenMs);
    for (const sequence of sequences) this.#cancels.get(sequence)?.();
  }
}
