// Measures communication steps as the slope of latency between two delays of the links. Taking the slope cancels every
// cost that does not depend on the links.

import { agreedSteps } from './noise.js';

const SHORT_MS = 2;
const LONG_MS = 12;

/** `otherSteps` are part of the latency, but are not to be counted. Returns null if noise hid the answer. */
export async function measureSteps(
  otherSteps: number,
  latencyAt: (delayMs: number) => Promise<number>,
): Promise<number | null> {
  const estimate = async (): Promise<number> =>
    ((await latencyAt(LONG_MS)) - (await latencyAt(SHORT_MS))) / (LONG_MS - SHORT_MS) - otherSteps;
  return agreedSteps([await estimate(), await estimate()]);
}
