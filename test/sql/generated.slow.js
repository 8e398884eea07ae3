// More of the generator's seeds than generated.test.js has time for, and its other ways to run a statement.

import { testSeed } from './differential/test-seed.js';
import { waysOf } from './differential/ways.js';

for (const seed of [1, 2]) for (const way of waysOf(seed).slice(0, -1)) testSeed(seed, way);
for (const seed of [3, 4, 5]) testSeed(seed, waysOf(seed).at(-1), { onDisk: seed === 3 });
