// Makes the log of a simulated bank grow, and watches its checkpoints.

import assert from 'node:assert/strict';

export const SMALL_LOG = { shards: 2, checkpointBytes: 2 ** 17 };

const logGauge = ({ gauges }) => [...gauges].find(({ name }) => name === 'log_bytes');
export const checkpointing = ({ world, nodes }) =>
  nodes.map((node) => world.process(node)).find((process) => process.alive && logGauge(process));
export const logBytes = (bank) => logGauge(checkpointing(bank)).read();
/** Unlike `logBytes`, this goes on rising during a checkpoint. */
export const retainedBytes = (bank) =>
  [...checkpointing(bank).gauges].find(({ name }) => name === 'log_retained_bytes').read();

/** The banks that have the table. A CREATE TABLE that does nothing would still be an update of every shard. */
const churned = new WeakSet();

/** Writes 32 KB over the same row of shard 0. */
export async function churn(bank) {
  const { world, db } = bank;
  if (!churned.has(bank)) await world.until(db.exec('CREATE TABLE churn (id INTEGER PRIMARY KEY, noise BLOB)'));
  churned.add(bank);
  await world.until(db.query('REPLACE INTO churn VALUES (1, randomblob(32768))'));
  await world.run(50);
}

export async function churnThroughCheckpoints(bank, checkpoints) {
  const goal = (bank.world.counts.checkpoints ?? 0) + checkpoints;
  for (let writes = 0; (bank.world.counts.checkpoints ?? 0) < goal; writes++) {
    assert.ok(writes < 100 * checkpoints, 'checkpoints keep coming');
    await churn(bank);
  }
}

/** Returns what mends them. */
export function breakCheckpoints(runtime) {
  const { offload } = runtime;
  const fail = () => {
    throw new Error('database or disk is full');
  };
  runtime.offload = (task, input, done) => offload({ ...task, run: fail }, input, done);
  return () => {
    runtime.offload = offload;
  };
}
