// Answers EXPLAIN with the shards that a statement would visit and the rows that it would fetch, without running it.

import { distributed, NO_RESULT, type Planned, type PlanStep } from './plan.js';

export function explainPlan(route: Planned): Planned {
  const rows = stepsOf(route).map(([step, shards, detail]) => {
    const where = (shards === 'one' ? shards : shards?.join(', ')) ?? (step === 'run' ? 'any' : 'client');
    return [step, where, detail];
  });
  return distributed(
    false,
    () => [],
    async () => ({ ...NO_RESULT, columns: ['step', 'shards', 'detail'], rows }),
  );
}

export function stepsOf(route: Planned): PlanStep[] {
  if (route.type === 'distributed') return route.explain();
  if (route.type === 'control') return [['control', undefined, route.control.verb]];
  const { shard, operation } = route;
  return [['run', shard === undefined ? undefined : [shard], operation.type === 'statement' ? operation.sql : '']];
}
