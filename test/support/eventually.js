import { setTimeout as sleep } from 'node:timers/promises';

/**
 * Polls until `check` gives something truthy, and returns that. The limit is only there to end a hung test. Polls grow
 * less frequent as the wait grows, so that on a slow machine they do not take CPU from what they wait for.
 */
export async function eventually(check, withinMs = 90_000) {
  const startedMs = performance.now();
  for (let waitedMs = 0; waitedMs < withinMs; waitedMs = performance.now() - startedMs) {
    const result = await check();
    if (result) return result;
    await sleep(Math.min(Math.max(10, waitedMs / 20), 200));
  }
  throw new Error(`Never became true: ${check}`);
}
