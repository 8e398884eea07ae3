// Pays into an embedded ledger until it is killed, and tells its parent of each acknowledged payment.

import { open } from 'sprintdb';
import { Ledger } from './ledger.js';

const [folder, life] = process.argv.slice(2);
const db = await open(folder, { shards: 3 });
const ledger = life === '0' ? await Ledger.create(db) : new Ledger(Number(life) * 1_000_000);
process.on('disconnect', () => process.exit());
for (let client = 0; client < 8; client++) {
  void (async () => {
    for (;;) process.send((await ledger.pay(db)) ?? ledger.failures.at(-1).error.message);
  })();
}
