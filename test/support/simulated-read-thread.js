// A node's read thread in the simulator. Each command takes a moment, and they end in their order.

import { ReadReplicas } from '#src/resource-manager/snapshots/read-replicas.js';

export class SimulatedReadThread {
  #runtime;
  #replicas;
  #jobs = [];

  constructor(runtime) {
    this.#runtime = runtime;
    this.#replicas = new ReadReplicas(runtime.clock);
  }

  run(command, done) {
    const job = { command, done };
    if (this.#jobs.push(job) === 1) this.#schedule();
    return () => {
      job.done = undefined;
    };
  }

  hasRoomFor() {
    return true;
  }

  close() {
    this.#replicas.close();
  }

  #schedule() {
    this.#runtime.clock.after(this.#runtime.random.next() ** 4 * 5, () => {
      const { command, done } = this.#jobs.shift();
      if (this.#jobs.length > 0) this.#schedule();
      done?.(this.#replicas.run(command));
    });
  }
}
