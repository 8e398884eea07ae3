import { test } from 'node:test';
import { SimulatedCluster, TERMINATIONS } from '../support/simulated-cluster.js';
import { Ledger } from './ledger.js';

/** A simulated cluster with a ledger in it, and a client whose calls move the world on until they end. */
export class SimulatedBank extends SimulatedCluster {
  static async open(t, options) {
    const bank = new SimulatedBank({ shards: 4, ...options });
    t.after(() => bank.close());
    bank.db = bank.connect();
    bank.ledger = await bank.world.until(Ledger.create(bank.db));
    return bank;
  }

  status() {
    return this.world.until(this.db.status());
  }

  get hosts() {
    return Array.from({ length: this.topology.shards }, (_, shard) => this.hostOf(shard));
  }

  /** How often any shard has begun to be served. */
  get incarnations() {
    return this.world.counts.incarnations;
  }

  async leader() {
    return (await this.status()).leader;
  }

  async untilStatus(wanted) {
    for (let polls = 0; polls < 600; polls++) {
      const status = await this.status();
      if (wanted(status)) return status;
      await this.world.run(50);
    }
    throw new Error(`The status never satisfied ${wanted}`);
  }

  untilReady() {
    return this.world.until(() => this.nodes.every((node) => this.isReady(node)));
  }

  startPaying({ restMs = 40, ...options } = {}) {
    this.ledger.start(this.db, { rest: () => this.world.sleep(restMs), ...options });
    return this.payMore();
  }

  payMore(payments) {
    return this.world.until(this.ledger.grows(payments));
  }

  async audit(options) {
    await this.world.until(this.ledger.stop());
    await this.world.until(this.ledger.check(this.db, options));
  }
}

/** Runs a scenario on a bank of its own for each termination. */
export function testBothTerminations(name, options, scenario) {
  for (const termination of TERMINATIONS) {
    test(`${name} (${termination})`, async (t) =>
      scenario(await SimulatedBank.open(t, { ...options, termination }), t));
  }
}
