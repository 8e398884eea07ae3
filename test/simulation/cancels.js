// Cancels calls at random points, in half of the seeds: by their signals, by `db.cancel` from a client of its own, and
// from inside a procedure that is running on a shard. The history takes CANCELLED to mean "not committed", so the
// checker finds a call that said so and committed all the same.

import { cancelled } from '#src/runtime/abort.js';
import { FastPath } from '#src/transaction-manager/fast-path.js';
import { InteractiveTransaction } from '#src/transaction-manager/interactive/interactive-transaction.js';
import { SimulatedRandom } from '../support/simulated-random.js';

export class Cancels {
  #random;
  /** The chances of the three ways. */
  #chances;
  #cluster;
  #operator;
  #isOn = false;

  constructor(seed, mix) {
    const random = new SimulatedRandom(seed, 'cancels');
    const isUsed = random.chance(0.5);
    const chanceOf = (choices) => (isUsed ? random.pick(choices) : 0);
    this.#random = random;
    this.#chances = mix.cancels ?? {
      signal: chanceOf([0.1, 0.4]),
      operator: chanceOf([0, 0.2]),
      running: chanceOf([0, 0.1]),
    };
  }

  /** Makes procedures meet a cancellation just before they return, as one does that swallows the error. */
  interrupting(procedures) {
    const wrapped = Object.entries(procedures).map(([name, procedure]) => {
      const run = (shard, args) => {
        const value = procedure.run(shard, args);
        if (this.#isOn && this.#random.chance(this.#chances.running)) this.#abandonRunning();
        return value;
      };
      return [name, { ...procedure, run }];
    });
    return Object.fromEntries(wrapped);
  }

  start(cluster) {
    this.#cluster = cluster;
    this.#isOn = true;
    if (this.#chances.operator > 0) this.#operator = cluster.connect();
  }

  stop() {
    this.#isOn = false;
  }

  /** Call it just before the call is made. */
  arm({ client, options }) {
    if (!this.#isOn) return;
    const { world } = this.#cluster;
    const delayMs = this.#random.between(0, this.#random.pick([2, 8, 30, 400]));
    if (this.#random.chance(this.#chances.operator)) this.#cancelAny().catch((error) => world.fail(error));
    if (!this.#random.chance(this.#chances.signal)) return;
    const controller = new AbortController();
    options.signal = controller.signal;
    world.process(client.name).runtime.clock.after(delayMs, () => controller.abort('on purpose'));
  }

  /** Whether something may have cancelled the call. */
  explains({ options }) {
    return options.signal?.aborted || this.#chances.operator + this.#chances.running > 0;
  }

  async #cancelAny() {
    const options = { timeoutMs: 300 };
    try {
      const { rows } = await this.#operator.query('SELECT id FROM sprintdb_activity WHERE id NOT NULL', [], options);
      if (rows.length === 0 || !this.#isOn) return;
      if (await this.#operator.cancel(this.#random.pick(rows).id, options)) this.#cluster.world.count('cancels by id');
    } catch (error) {
      if (error.code !== 'TIMEOUT' && error.code !== 'UNAVAILABLE') throw error;
    }
  }

  #abandonRunning() {
    const { nodes, world } = this.#cluster;
    world.count('cancels while running');
    for (const node of nodes) world.process(node).value?.inspector?.abandon();
  }
}

const mix = { cancels: { signal: 0.5, operator: 0, running: 0 } };

/** Each reports CANCELLED without finding out whether the commit that has left went through. */
export const CANCEL_BUGS = {
  'cancel-a-sent-one-shot-at-once': {
    patches: [
      [
        FastPath.prototype,
        'run',
        (run, shard, request, deadlineMs, signal) =>
          new Promise((resolve, reject) => {
            signal?.addEventListener('abort', () => reject(cancelled(signal)));
            run(shard, request, deadlineMs, signal).then(resolve, reject);
          }),
      ],
    ],
    mix,
  },
  'cancel-a-sent-commit-at-once': {
    patches: [
      [
        InteractiveTransaction.prototype,
        'commit',
        function (commit) {
          return new Promise((resolve, reject) => {
            this.cancel = reject;
            commit().then(resolve, reject);
          });
        },
      ],
    ],
    mix,
  },
};
