import { setTimeout as sleep } from 'node:timers/promises';

/** Polls until `check` gives something truthy, and returns that. The limit is only there to end a hung test. */
export async function eventually(check, withinMs = 90_000) {
  const deadlineMs = performance.now() + withinMs;
  for (; performance.now() < deadlineMs; await sleep(10)) {
    const result = await check();
    if (result) return result;
  }
  throw new Error(`Never became true: ${check}`);
}
