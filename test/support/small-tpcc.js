import { createBareSystem } from '#tpcc/bare-system.js';
import { load } from '#tpcc/load.js';

export const SMALL = { warehouses: 2, items: 200, customers: 30 };

export async function loadedBareSystem(scale = SMALL) {
  const system = createBareSystem();
  await load(system, scale);
  return system;
}

/** Runs until so many transactions have completed, however long that takes. */
export function runFor(workload, transactions, { clients = 1, system } = {}) {
  const enough = new AbortController();
  let completed = 0;
  const onCompleted = () => ++completed === transactions && enough.abort();
  return workload.run({ clients, seconds: 120, signal: enough.signal, onCompleted }, system);
}

export async function failedChecks(workload) {
  return (await workload.check()).filter((check) => !check.passed).map((check) => check.name);
}
