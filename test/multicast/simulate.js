// Runs the multicast protocols under many seeds: npm run simulate:multicast -- --seeds 500 --protocol fastcast

import { parseArgs } from 'node:util';
import { MULTICAST_PROTOCOLS } from '#src/multicast/multicast.js';
import { randomRun } from './random-run.js';

const { values } = parseArgs({
  options: {
    protocol: { type: 'string' },
    first: { type: 'string', default: '1' },
    seeds: { type: 'string', default: '100' },
  },
});
const [first, seeds] = [Number(values.first), Number(values.seeds)];
const protocols = MULTICAST_PROTOCOLS.filter((protocol) => protocol === (values.protocol ?? protocol));
if (protocols.length === 0) throw new Error(`--protocol must be one of ${MULTICAST_PROTOCOLS.join(', ')}.`);
if (!Number.isSafeInteger(first) || !(seeds > 0)) throw new Error('--first and --seeds must be whole numbers.');

for (const protocol of protocols) {
  let [failures, deliveries] = [0, 0];
  for (let seed = first; seed < first + seeds; seed++) {
    const run = await randomRun(protocol, seed).catch((error) => ({ findings: [error.stack], deliveries: 0 }));
    deliveries += run.deliveries;
    if (run.findings.length === 0) continue;
    console.log(`${protocol}, seed ${seed}: ${run.findings[0]} (1 of ${run.findings.length})`);
    failures++;
    process.exitCode = 1;
  }
  console.log(`${protocol}: ${seeds - failures} of ${seeds} seeds passed, with ${deliveries} deliveries`);
}
