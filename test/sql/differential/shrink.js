// Makes a wrong answer easier to read, by taking away whatever it does not need.

import { play, scriptOf } from './run.js';
import { placementsOf } from './schemas.js';
import { wayWith } from './ways.js';

/** Describes the smallest form found of a failure that `play` gave, with a script that sets it up. */
export async function shrink(failure, way) {
  const alone = await failureOf(failure.alone, way);
  if (alone === undefined) return `${failure.message}\nThe statement did not fail when it ran alone.`;
  let [smallest, narrowest] = [alone, way];
  const stillFails = async (changes, otherWay = narrowest) => {
    const found = await failureOf({ ...smallest.alone, ...changes }, otherWay);
    if (found) [smallest, narrowest] = [found, otherWay];
    return found !== undefined;
  };
  const withSchema = (changes) => stillFails({ schema: { ...smallest.alone.schema, ...changes } });

  await reduce(way.enabled ?? [], (enabled) => stillFails({}, wayWith(enabled)));
  await reduce(alone.alone.schema.triggers, (triggers) => withSchema({ triggers }));
  for (const [name, rows] of Object.entries(alone.alone.snapshot)) {
    await reduce(rows, (fewer) => stillFails({ snapshot: { ...smallest.alone.snapshot, [name]: fewer } }));
  }
  const { schema, snapshot, steps } = smallest.alone;
  const placements = steps[0].type === 'place' ? placementsOf(schema).map((sql) => `${sql};`) : [];
  return [smallest.message, `It fails with ${narrowest.name}, after:`, scriptOf(schema, snapshot), ...placements].join(
    '\n',
  );
}

async function failureOf(scenario, way) {
  return (await play(scenario, way)).failures.find(({ statement }) => statement !== undefined);
}

/** Leaves out ever shorter runs of items, for as long as `stillFails` accepts the rest. */
async function reduce(items, stillFails) {
  let kept = items;
  for (let length = items.length; length >= 1; length >>= 1) {
    for (let start = 0; start < kept.length; ) {
      const rest = kept.toSpliced(start, length);
      if (await stillFails(rest)) kept = rest;
      else start += length;
    }
  }
}
