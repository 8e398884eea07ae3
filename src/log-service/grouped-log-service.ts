// The log service of a cluster with several log groups. It passes each call on to the service of the shard's group.

import { ofShard } from '../consensus/log-groups.js';
import type { Cancel } from '../runtime/runtime.js';
import type { Incarnation, IncarnationEvents, LogService, Position, UpdateStream } from './log-service.js';

export class GroupedLogService implements LogService {
  readonly #services: readonly LogService[];

  /** Takes one service for each group, in their order. */
  constructor(services: readonly LogService[]) {
    this.#services = services;
  }

  incarnate(shard: number, events: IncarnationEvents): Incarnation {
    return ofShard(shard, this.#services).incarnate(shard, events);
  }

  updates(shard: number, after: Position | undefined): UpdateStream {
    return ofShard(shard, this.#services).updates(shard, after);
  }

  retainedBytes(done: (bytes: number) => void): Cancel {
    return this.#sum((service, add) => service.retainedBytes(add), done);
  }

  shardsAt(positions: readonly Position[]): number {
    return Math.max(...this.#services.map((service) => service.shardsAt(positions)));
  }

  truncate(positions: readonly Position[], done: () => void): Cancel {
    return this.#sum((service, add) => service.truncate(positions, () => add(0)), done);
  }

  close(): void {
    for (const service of this.#services) service.close();
  }

  #sum(ask: (service: LogService, add: (amount: number) => void) => Cancel, done: (sum: number) => void): Cancel {
    let [sum, missing] = [0, this.#services.length];
    const cancels = this.#services.map((service) =>
      ask(service, (amount) => {
        sum += amount;
        if (--missing === 0) done(sum);
      }),
    );
    return () => {
      for (const cancel of cancels) cancel();
    };
  }
}
