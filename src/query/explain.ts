// EXPLAIN: which shards a statement visits, and what it gathers. Nothing is run.

import { distributed, NOTHING, type Planned, type Step } from './plan.js';

export function explainPlan(route: Planned): Planned {
  const rows = stepsOf(route).map(([step, shards, detail]) => {
    const place = shards?.join(', ') ?? (step === 'run' ? 'any' : 'client');
    return [step, place, detail];
  });
  return distributed(
    false,
    () => [],
    async () => ({ ...NOTHING, columns: ['step', 'shards', 'detail'], rows }),
  );
}

export function stepsOf(route: Planned): Step[] {
  if (route.type === 'distributed') return route.explain();
  if (route.type === 'control') return [['control', undefined, route.control.verb]];
  const { shard, operation } = route;
  return [['run', shard === undefined ? undefined : [shard], operation.type === 'statement' ? operation.sql : '']];
}
