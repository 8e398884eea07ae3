// The ways in which SprintDB runs a seed: with the reference executor alone, and with optimizations.

import { existsSync } from 'node:fs';
import { SimulatedRandom } from '../../support/simulated-random.js';
import { moduleUrl, open } from '../checkout.js';

const switches = moduleUrl('query/optimizations.js');
/** A checkout without switches has one way to plan. */
const { OPTIMIZATIONS, withOptimizations } = existsSync(switches) ? await import(switches) : {};

/** Every fourth seed turns on a random subset, since one optimization can hide the bug of another. */
export function waysOf(seed) {
  if (OPTIMIZATIONS === undefined) return [{ name: 'all optimizations', open }];
  const random = new SimulatedRandom(seed, 'optimizations');
  const enabled = seed % 4 === 0 ? OPTIMIZATIONS.filter(() => random.chance(0.6)) : OPTIMIZATIONS;
  return [wayWith([]), wayWith(enabled)];
}

/** `enabled` holds names of optimizations. */
export function wayWith(enabled) {
  const unknown = enabled.find((name) => !OPTIMIZATIONS.includes(name));
  if (unknown) throw new Error(`There is no optimization "${unknown}". There are ${OPTIMIZATIONS.join(', ')}.`);
  const some = enabled.length === OPTIMIZATIONS.length ? 'all optimizations' : `only ${enabled}`;
  return {
    name: enabled.length === 0 ? 'the reference executor' : some,
    enabled,
    open: (folder, options) => withOptimizations(enabled, () => open(folder, options)),
  };
}
