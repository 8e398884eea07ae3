// All that a seed does, drawn before any of it runs, so that every way of running it meets the same steps.

import { SimulatedRandom } from '../../support/simulated-random.js';
import { KINDS, KindedStatements } from './kinds.js';
import { randomSchema } from './schemas.js';

const SHARD_COUNTS = [1, 2, 5, 2, 5];
/** A scenario opens with so many inserts, which fill its tables. */
const INSERTS = 30;
/** The share of the other statements that is of one of the `kinds`. */
const SHARE_OF_KINDS = 0.3;

/** Each step has a `type`, and one of the type "statement" is also a statement as statements.js describes it. */
export function scenarioOf(seed, { statements = 250, kinds = KINDS } = {}) {
  const random = new SimulatedRandom(seed, 'differential');
  const schema = randomSchema(random, kinds);
  const placedAt = random.chance(0.5) ? 0 : INSERTS;
  const steps = [];
  let inTransaction = false;
  const kindAt = (index) => {
    if (index < INSERTS) return 'insert';
    if (kinds.length > 0 && random.chance(SHARE_OF_KINDS)) return random.pick(kinds);
    return random.weighted({ read: 11, insert: 4, copy: 1.2, update: 3, remove: 1.3 });
  };
  for (let index = 0; index < statements; index++) {
    if (index === placedAt) steps.push({ type: 'place' });
    const interlude = index > INSERTS ? randomInterlude(random, inTransaction) : undefined;
    if (interlude) steps.push({ type: interlude });
    if (interlude) inTransaction = interlude === 'begin' || interlude === 'savepoint';
    steps.push({ type: 'statement', number: index + 1, ...new KindedStatements(random, schema).make(kindAt(index)) });
  }
  steps.push({ type: 'commit' }, { type: 'audit' });
  return { seed, shards: SHARD_COUNTS[seed % SHARD_COUNTS.length], schema, steps };
}

function randomInterlude(random, inTransaction) {
  const type = random.weighted(
    inTransaction
      ? { none: 68, commit: 9, rollback: 6, savepoint: 17 }
      : { none: 95, begin: 4, restart: 0.6, replicate: 0.2, unpartition: 0.2 },
  );
  return type === 'none' ? undefined : type;
}
