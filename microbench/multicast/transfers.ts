// Transfers between two random keys by `db.callAll`, on a private cluster. The fewer the keys, the more they contend.

import { fileURLToPath } from 'node:url';
import { type Load, type Measurement, runClosedLoop } from '../../src/tools/harness/closed-loop.js';
import type { Defer } from '../../src/tools/harness/scoped.js';
import { Testbed, type TestbedOptions } from '../../src/tools/harness/testbed.js';
import { Random } from '../../tpcc/random.js';

export interface TransferResult extends Measurement {
  /** These two are for each transfer. An abort counts on each shard that it happens on. */
  readonly aborts: number;
  readonly fallbacks: number;
}

export class Transfers {
  readonly #testbed: Testbed;
  readonly #random = new Random(1);

  private constructor(testbed: Testbed) {
    this.#testbed = testbed;
  }

  static async start(defer: Defer, mostKeys: number, options: TestbedOptions): Promise<Transfers> {
    const procedures = fileURLToPath(new URL('./procedures.js', import.meta.url));
    const testbed = await Testbed.start(defer, { ...options, procedures });
    await testbed.db.exec(`
      CREATE TABLE account (id INTEGER PRIMARY KEY, balance INTEGER NOT NULL);
      PARTITION TABLE account ON (id);
      WITH RECURSIVE ids (id) AS (SELECT 0 UNION ALL SELECT id + 1 FROM ids WHERE id + 1 < ${mostKeys})
      INSERT INTO account SELECT id, 0 FROM ids`);
    return new Transfers(testbed);
  }

  /** Throws if the transfers change the sum of the balances. */
  async run(keys: number, load: Load): Promise<TransferResult> {
    const testbed = this.#testbed;
    const transfer = async (): Promise<string> => {
      const from = this.#random.integer(0, keys - 1);
      const to = (from + this.#random.integer(1, keys - 1)) % keys;
      await testbed.db.callAll([
        ['add', { id: from, amount: -1 }],
        ['add', { id: to, amount: 1 }],
      ]);
      return 'transfer';
    };
    const before = (await testbed.usage())();
    const measured = await runClosedLoop(load, () => transfer);
    const after = (await testbed.usage())();
    const { rows } = await testbed.db.query<{ total: number }>('SELECT sum(balance) AS total FROM account');
    if (rows[0]?.total !== 0) throw new Error('The transfers have changed the sum of the balances.');
    testbed.expectNoDeaths();
    const forEach = (counter: string): number => (after.total(counter) - before.total(counter)) / measured.completed;
    return { ...measured, aborts: forEach('aborts'), fallbacks: forEach('ordered_fallbacks') };
  }
}
