// All that a seed does, drawn before any of it runs, so that every way of running it meets the same steps.

import { SimulatedRandom } from '../../support/simulated-random.js';
import { CONSTRAINT_KINDS } from './constraint-kinds.js';
import { randomUniqueIndex } from './constraints.js';
import { KINDS, KindedStatements } from './kinds.js';
import { placeOf, randomSchema } from './schemas.js';

const SHARD_COUNTS = [1, 2, 5, 2, 5];
/** A scenario opens with so many inserts, which fill its tables. */
const INSERTS = 30;
/** The share of the other statements that is of one of the `kinds`. */
const SHARE_OF_KINDS = 0.3;
/** In a constrained schema, this share is of the kinds that meet constraints, and so many steps change the schema. */
const SHARE_OF_CONSTRAINTS = 0.6;
const SHARE_OF_CHANGES = 0.05;

/**
 * Each step has a `type`, and one of the type "statement" is also a statement as statements.js describes it. Every
 * second seed has a constrained schema, if the `kinds` have any that meet constraints.
 */
export function scenarioOf(seed, { statements = 250, kinds = KINDS } = {}) {
  const random = new SimulatedRandom(seed, 'differential');
  const constraintKinds = kinds.filter((kind) => CONSTRAINT_KINDS.includes(kind));
  const constrained = constraintKinds.length > 0 && (seed % 2 === 1 || constraintKinds.length === kinds.length);
  const schema = randomSchema(random, kinds, constrained);
  // The later statements are written for the places, indexes and rows that the earlier steps have tried to make.
  const latest = { ...schema, places: { ...schema.places }, laterIndexes: [], tried: [] };
  const placedAt = random.chance(0.5) ? 0 : INSERTS;
  const steps = [];
  let inTransaction = false;
  const kindAt = (index) => {
    if (index < INSERTS) return constrained && random.chance(0.7) ? 'fill' : 'insert';
    if (constrained && random.chance(SHARE_OF_CONSTRAINTS)) return random.pick(constraintKinds);
    if (kinds.length > 0 && random.chance(SHARE_OF_KINDS)) return random.pick(kinds);
    return random.weighted({ read: 11, insert: 4, copy: 1.2, update: 3, remove: 1.3 });
  };
  for (let index = 0; index < statements; index++) {
    if (index === placedAt) steps.push({ type: 'place' });
    const interlude = index > INSERTS ? randomInterlude(random, inTransaction) : undefined;
    if (interlude) steps.push({ type: interlude });
    if (interlude) inTransaction = interlude === 'begin' || interlude === 'savepoint';
    const changes = index > INSERTS && random.chance(constrained ? SHARE_OF_CHANGES : SHARE_OF_CHANGES / 5);
    const change = changes ? randomChange(random, latest, inTransaction) : undefined;
    const thins = change?.type === 'index' && random.chance(0.7);
    const kind = thins ? ['thinOut', change.index] : [kindAt(index)];
    const statement = { type: 'statement', number: index + 1, ...new KindedStatements(random, latest).make(...kind) };
    steps.push(...(thins ? [statement, change] : change ? [change, statement] : [statement]));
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

/** A table moves only outside a transaction, since a procedure has to know its key. The first stays partitioned. */
function randomChange(random, { tables, places, laterIndexes }, inTransaction) {
  const table = random.pick(tables);
  const type = random.weighted({ index: 4, dropIndex: 2, move: inTransaction ? 0 : 4, rename: 1, renameColumn: 1 });
  if (type === 'index') {
    laterIndexes.push(randomUniqueIndex(random, `later${laterIndexes.length}`, table));
    return { type, index: laterIndexes.at(-1) };
  }
  if (type === 'dropIndex')
    return { type, name: random.pick([`u_${table.name}`, ...laterIndexes.map(({ name }) => name)]) };
  if (type !== 'move') return { type, name: table.name, column: random.pick(['id', 'a', 'b']) };
  const placement = table === tables[0] ? 'partitioned' : random.weighted({ partitioned: 4, replicated: 1, single: 1 });
  places[table.name] = placeOf(placement, random.pick(table.columns));
  return { type, name: table.name, place: places[table.name] };
}
