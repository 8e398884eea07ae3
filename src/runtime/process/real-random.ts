// Implements `Random` for a real process.

import { randomUUID } from 'node:crypto';
import type { Random } from '../runtime.js';

export const realRandom: Random = {
  next: Math.random,
  token: () => BigInt(`0x${randomUUID().replaceAll('-', '')}`).toString(36),
};
